#include "word2vec/tool/command.h"

#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <csignal>
#include <filesystem>
#include <iostream>
#include <optional>
#include <system_error>
#include <utility>

#include "word2vec/text/decoder.h"
#include "word2vec/text/output.h"
#include "word2vec/tool/arguments.h"
#include "word2vec/tool/evaluate.h"
#include "word2vec/train.h"

namespace word2vec {
namespace {

namespace text = sampled::text;

void check_outputs(const Arguments& arguments) {
  std::vector<std::string> taken = arguments.train;
  taken.insert(taken.end(), {arguments.analogies, arguments.pairs});
  for (const std::string& path : {arguments.output, arguments.save_vocab}) {
    if (!path.empty()) {
      text::asks_for_gzip(path);
      text::check_writable(path, taken);
      taken.push_back(path);
    }
  }
}

// Fills the corpus, and returns the words that it keeps.
text::Vocabulary read_corpus(const Arguments& arguments, Corpus& corpus) {
  constexpr std::int64_t kWordsPerReport = 50'000'000;
  text::Vocabulary vocabulary = read_text(arguments.train, arguments.reading, corpus, [&] {
    if (corpus.num_words() % kWordsPerReport == 0) {
      std::cerr << "reading: " << corpus.num_words() << " words so far\n";
    }
  });
  if (const std::string list = find_unsplit_list(vocabulary); !list.empty() && !arguments.tokenize_is_given) {
    throw std::runtime_error(
        "most words look like lists, such as " + list.substr(0, 60) +
        ". Give --tokenize commas to split them, or --tokenize whitespace to keep them.");
  }
  if (const std::int64_t top_count = std::ranges::max(vocabulary.counts()); top_count < arguments.min_count) {
    throw std::runtime_error("no word occurs " + std::to_string(arguments.min_count) +
                             " times; the highest count is " + std::to_string(top_count) +
                             ". Lower --min-count, or give more text.");
  }
  static_assert(text::Vocabulary::kMissing == Corpus::kDropped);
  corpus.keep(vocabulary.sort(arguments.min_count));
  return vocabulary;
}

Table train(const Corpus& corpus, const text::Vocabulary& vocabulary, const TrainOptions& options) {
  Table input(vocabulary.size(), options.size);
  input.randomize(options.seed);
  Trainer trainer(corpus, vocabulary.counts(), input, Table(vocabulary.size(), options.size), options,
                  isatty(STDERR_FILENO) != 0);
  double predictions = 0;
  for (int epoch = 0; epoch < options.iter; ++epoch) {
    predictions += trainer.run_epoch([](const std::string& report) { std::cerr << report; }).predictions;
  }
  if (predictions == 0) {
    throw std::runtime_error(
        "nothing was trained, because no line kept two words. Give longer lines, or try --sample 0 and a "
        "lower --min-count.");
  }
  return input;
}

void write_vocabulary(const std::string& path, const text::Vocabulary& vocabulary) {
  const auto write = [&](std::ostream& stream) {
    for (std::int32_t id = 0; id < vocabulary.size(); ++id) {
      stream << vocabulary.words()[id] + ' ' + std::to_string(vocabulary.counts()[id]) + '\n';
    }
  };
  text::replace_file(path, write, text::asks_for_gzip(path));
}

void write_output(const Arguments& arguments, const Vectors& vectors) {
  if (!arguments.output.empty()) {
    write_vectors(arguments.output, vectors.words, vectors.values.data(), vectors.dim, arguments.binary);
  }
}

Vectors train_on_text(const Arguments& arguments) {
  Corpus corpus;
  const text::Vocabulary vocabulary = read_corpus(arguments, corpus);
  std::cerr << corpus.num_words() << " words, " << vocabulary.size() << " in the vocabulary\n";
  if (arguments.output.empty()) {
    std::cerr << "note: without --output, the vectors are not saved.\n";
  }
  const Table table = train(corpus, vocabulary, arguments.training);
  Vectors vectors{.words = vocabulary.words(), .dim = table.size()};
  vectors.values.reserve(table.rows() * table.size());
  for (std::int64_t id = 0; id < table.rows(); ++id) {
    vectors.values.insert(vectors.values.end(), table.row(id).begin(), table.row(id).end());
  }
  write_output(arguments, vectors);
  if (!arguments.save_vocab.empty()) {
    write_vocabulary(arguments.save_vocab, vocabulary);
  }
  return vectors;
}

// Vectors in UTF-8 stay as they are, since --encoding may be meant for the questions.
void decode_words(const Arguments& arguments, Vectors& vectors) {
  const auto foreign = std::ranges::count_if(
      vectors.words, [](const std::string& word) { return text::valid_utf8_prefix(word) < word.size(); });
  if (foreign > 0 && arguments.reading.encoding.empty()) {
    vectors.notes.push_back(arguments.load + " has words that are not UTF-8: " + std::to_string(foreign) +
                            ". They keep their bytes, unless --encoding names their encoding.");
  } else if (foreign > 0) {
    const text::Decoder decoder(arguments.reading.encoding);
    for (std::string& word : vectors.words) {
      if (const std::string bytes = std::exchange(word, "");
          decoder.convert(bytes, word, true) < bytes.size()) {
        throw std::runtime_error(arguments.load + " has a word that is not " + decoder.name + " after \"" +
                                 word + "\". Change --encoding.");
      }
    }
  }
}

Vectors load(const Arguments& arguments) {
  Vectors vectors = read_vectors(arguments.load);
  decode_words(arguments, vectors);
  for (const std::string& note : vectors.notes) {
    std::cerr << "note: " << note << '\n';
  }
  if (std::error_code absent;
      !vectors.left_out.empty() && std::filesystem::equivalent(arguments.load, arguments.output, absent)) {
    throw std::runtime_error(arguments.output +
                             " would lose the rows that are left out. Give another --output.");
  }
  write_output(arguments, vectors);
  return vectors;
}

bool run(const Arguments& arguments) {
  // Whatever can be refused is refused before training.
  check_outputs(arguments);
  const auto analogies = arguments.analogies.empty()
                             ? std::nullopt
                             : std::optional(read_analogies(arguments.analogies, arguments.reading));
  const auto pairs = arguments.pairs.empty()
                         ? std::nullopt
                         : std::optional(read_pairs(arguments.pairs, arguments.reading, arguments.columns));

  Vectors vectors = arguments.load.empty() ? train_on_text(arguments) : load(arguments);
  return (arguments.neighbours.empty() && !analogies && !pairs) ||
         evaluate(std::move(vectors), arguments.neighbours, analogies, pairs);
}

}  // namespace

int run_command(int argc, char** argv, const char* default_text) try {
  std::signal(SIGXFSZ, SIG_IGN);  // A limit on the size of files is then an error, as a full disk is.
  std::optional<Arguments> arguments = parse_arguments({argv + 1, argv + argc});
  if (arguments && arguments->train.empty() && arguments->load.empty()) {
    if (*default_text == '\0') {
      throw std::runtime_error("give a text with --train, or vectors with --load. --help lists the options.");
    }
    arguments->train = {default_text};
    if (arguments->output.empty() && arguments->neighbours.empty()) {
      arguments->neighbours = {"elizabeth", "sister", "morning"};
    }
  }
  const bool succeeded = !arguments || run(*arguments);
  if (std::fflush(stdout) != 0 || std::ferror(stdout) != 0) {
    throw std::system_error(errno, std::generic_category(), "the standard output cannot be written");
  }
  return succeeded ? 0 : 1;
} catch (const std::exception& error) {
  std::cerr << "word2vec: " << error.what() << '\n';
  return 1;
}

}  // namespace word2vec
