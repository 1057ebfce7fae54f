// Trains word vectors by skip-gram or CBOW with negative sampling. docs/word2vec.md is the manual.
#include <ATen/Parallel.h>
#include <sched.h>
#include <unistd.h>

#include <CLI/CLI.hpp>
#include <algorithm>
#include <iostream>
#include <optional>
#include <thread>

#include "text/flags.h"
#include "text/output.h"
#include "word2vec/evaluate.h"
#include "word2vec/train.h"

namespace word2vec {
namespace {

namespace text = sampled::text;

struct Arguments {
  std::vector<std::string> train;
  std::string load;
  std::string output;
  std::string save_vocab;
  bool binary = false;
  std::int64_t min_count = 5;
  text::ReadOptions reading;
  TrainOptions training;
  std::vector<std::string> neighbours;
  std::string analogies;
  std::string pairs;
};

int usable_cores() {
#ifdef __linux__
  if (cpu_set_t cores; sched_getaffinity(0, sizeof(cores), &cores) == 0) {
    return CPU_COUNT(&cores);
  }
#endif
  return std::max(1, static_cast<int>(std::thread::hardware_concurrency()));
}

// CLI::Range lets NaN through.
CLI::Validator between(double low, double high) {
  const auto check = [=](const std::string& input) {
    const double value = std::strtod(input.c_str(), nullptr);
    return std::isnan(value) ? "Value nan is not a number" : CLI::Range(low, high)(input);
  };
  return {check, ""};
}

void add_flags(CLI::App& app, Arguments& arguments) {
  const auto named = [](const std::string& path) { return path.empty() ? "The file name is empty" : ""; };
  const auto file = [&](const char* name, auto& path, const char* help) {
    return app.add_option(name, path, help)->option_text("FILE")->check(named);
  };
  CLI::Option* load = file("--load", arguments.load, "Read these vectors instead of training");
  file("--train", arguments.train, "Text files, plain or gzipped (default: three novels by Jane Austen)")
      ->excludes(load);
  file("--output", arguments.output, "Where to write the vectors; gzipped if the name ends in .gz");
  app.add_option("--binary", arguments.binary, "Write the binary format")
      ->expected(0, 1)
      ->default_str("1")
      ->option_text("[0|1]");
  file("--save-vocab", arguments.save_vocab, "Where to write the words with their counts")->excludes(load);
  text::add_read_flags(app, arguments.reading);

  TrainOptions& training = arguments.training;
  training.threads = usable_cores();
  const auto setting = [&](const char* name, auto& value, const char* help) {
    CLI::Option* option = app.add_option(name, value, help)->capture_default_str()->excludes(load);
    return option->option_text(option->get_default_str());
  };
  app.add_option("--cbow", training.cbow, "Train CBOW instead of skip-gram")
      ->expected(0, 1)
      ->default_str("1")
      ->option_text("[0|1]")
      ->excludes(load);
  setting("--size", training.size, "Numbers in a vector")->check(CLI::Range(1, 100'000));
  setting("--window", training.window, "Greatest distance to a context word")->check(CLI::Range(1, 1000));
  setting("--negative", training.negative, "Negative samples for each window")->check(CLI::Range(1, 1000));
  setting("--sample", training.sample, "Thin out words more frequent than this; 0 keeps all")
      ->check(between(0, 1));
  setting("--alpha", training.alpha, "Learning rate at the start; it falls to 0")->check(between(1e-9, 100));
  setting("--iter", training.iter, "Passes over the text")->check(CLI::Range(1, 1'000'000));
  setting("--min-count", arguments.min_count, "Drop words that occur less often")
      ->check(CLI::Range(0, INT32_MAX));
  setting("--threads", training.threads, "With 1, a run is reproducible")->check(CLI::Range(1, 1024));
  setting("--seed", training.seed, "Seed of every random choice");

  // Scripts for the original tool pass these, and "-hs" would otherwise be read as "-h".
  const auto off = [](const std::string& value) {
    return value == "0" ? "" : "There is no hierarchical softmax";
  };
  app.add_option("--hs")->check(off)->group("");
  app.add_option("--debug")->group("");

  app.add_option("--neighbours,--neighbors", arguments.neighbours, "List the words nearest to these")
      ->type_name("WORD");
  file("--analogies", arguments.analogies, "Score lines of four words: a is to b as c is to d");
  file("--pairs", arguments.pairs, "Score lines of two words and a rating");
}

// The original tool's options have one dash. Returns the arguments last first, as CLI11 takes them.
std::vector<std::string> with_two_dashes(const CLI::App& app, std::span<char*> arguments) {
  std::vector<std::string> result(arguments.rbegin(), arguments.rend());
  for (std::string& argument : result) {
    if (argument.starts_with('-') && app.get_option_no_throw("-" + argument) != nullptr) {
      argument.insert(0, 1, '-');
    }
  }
  return result;
}

void check_outputs(const Arguments& arguments) {
  std::vector<std::string> taken = arguments.train;
  taken.insert(taken.end(), {arguments.analogies, arguments.pairs});
  for (const std::string& path : {arguments.output, arguments.save_vocab}) {
    // Other programs take a file's name at its word.
    if (path.ends_with(".bz2") || path.ends_with(".xz") || path.ends_with(".zst") || path.ends_with(".zip")) {
      throw std::runtime_error(path + " cannot be written: the only compression is gzip, for a name in .gz.");
    }
    if (!path.empty()) {
      text::check_writable(path, taken);
      taken.push_back(path);
    }
  }
}

void save(const std::string& path, const std::function<void(std::ostream&)>& write) {
  if (!path.empty()) {
    text::replace_file(path, write, /*gzip=*/path.ends_with(".gz"));
  }
}

// Fills the corpus, and returns the words that it keeps.
text::Vocabulary read_text(const Arguments& arguments, Corpus& corpus) {
  constexpr std::int64_t kWordsPerReport = 50'000'000;
  text::Vocabulary vocabulary;
  text::read_tokens(arguments.train, arguments.reading, [&](std::string_view token) {
    const bool is_word = token != text::kLineEnd;
    corpus.add(is_word ? vocabulary.add(token) : Corpus::kLineEnd);
    if (is_word && corpus.num_words() % kWordsPerReport == 0) {
      std::cerr << "reading: " << corpus.num_words() << " words so far\n";
    }
  });
  if (const std::int64_t top_count = std::ranges::max(vocabulary.counts()); top_count < arguments.min_count) {
    throw std::runtime_error("no word occurs " + std::to_string(arguments.min_count) +
                             " times; the highest count is " + std::to_string(top_count) +
                             ". Lower --min-count, or give more text.");
  }
  static_assert(text::Vocabulary::kMissing == Corpus::kDropped);
  corpus.keep(vocabulary.sort(arguments.min_count));
  return vocabulary;
}

Vectors train_on_text(const Arguments& arguments) {
  Corpus corpus;
  text::Vocabulary vocabulary = read_text(arguments, corpus);
  std::cerr << corpus.num_words() << " words, " << vocabulary.size() << " in the vocabulary\n";
  if (arguments.output.empty()) {
    std::cerr << "note: without --output, the vectors are not saved.\n";
  }
  const at::Tensor table = train(corpus, arguments.training, isatty(STDERR_FILENO) != 0,
                                 [](const std::string& report) { std::cerr << report; });
  const float* values = table.const_data_ptr<float>();
  return {
      .vocabulary = std::move(vocabulary), .dim = table.size(1), .values = {values, values + table.numel()}};
}

bool run(Arguments arguments) {
  if (arguments.train.empty() && arguments.load.empty()) {
    arguments.train = {SAMPLED_BUNDLED_TEXT};
    if (arguments.output.empty() && arguments.neighbours.empty()) {
      arguments.neighbours = {"elizabeth", "sister", "morning"};
    }
  }
  // Whatever can be refused is refused before training.
  check_outputs(arguments);
  const auto analogies = arguments.analogies.empty()
                             ? std::nullopt
                             : std::optional(read_analogies(arguments.analogies, arguments.reading));
  const auto pairs =
      arguments.pairs.empty() ? std::nullopt : std::optional(read_pairs(arguments.pairs, arguments.reading));

  Vectors vectors = arguments.load.empty() ? train_on_text(arguments) : read_vectors(arguments.load);
  save(arguments.output, [&](std::ostream& out) { write_vectors(out, vectors, arguments.binary); });
  save(arguments.save_vocab, [&](std::ostream& out) { write_vocabulary(out, vectors.vocabulary); });
  if (arguments.neighbours.empty() && !analogies && !pairs) {
    return true;
  }

  at::set_num_threads(arguments.training.threads);
  const Evaluator evaluator(std::move(vectors));
  bool all_found = true;
  for (const std::string& word : arguments.neighbours) {
    all_found = evaluator.print_neighbours(word) && all_found;
  }
  if (analogies) {
    evaluator.print_analogy_accuracy(*analogies);
  }
  if (pairs) {
    evaluator.print_pair_correlation(*pairs);
  }
  return all_found;
}

}  // namespace
}  // namespace word2vec

int main(int argc, char** argv) try {
  CLI::App app("Trains word vectors by skip-gram or CBOW with negative sampling.", "word2vec");
  word2vec::Arguments arguments;
  word2vec::add_flags(app, arguments);
  try {
    std::vector<std::string> words = word2vec::with_two_dashes(app, {argv + 1, argv + argc});
    app.parse(words);
  } catch (const CLI::ParseError& error) {
    return app.exit(error);
  }
  if (app.count("--tokenize") == 0 &&
      std::find(argv, argv + argc, std::string_view("-train")) != argv + argc) {
    std::cerr
        << "note: the text is put in lower case and split at punctuation, so C++ becomes c. To split it as "
           "the original tool does, give --tokenize whitespace.\n";
  }
  return word2vec::run(std::move(arguments)) ? 0 : 1;
} catch (const std::exception& error) {
  std::cerr << "word2vec: " << error.what() << '\n';
  return 1;
}
