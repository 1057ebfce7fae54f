#include "word2vec/tool/arguments.h"

#include <sched.h>

#include <algorithm>
#include <cstdio>
#include <functional>
#include <set>
#include <sstream>
#include <stdexcept>
#include <thread>

namespace word2vec {
namespace {

using sampled::text::Tokenize;

struct Flag {
  std::string name;
  /// What the help shows. With "..." at its end the flag takes several values, and in brackets it needs none.
  std::string value;
  std::string help;  ///< Empty if the help leaves the flag out.
  std::function<void(const std::string&)> take;
  bool is_for_training = false;
};

int usable_cores() {
#ifdef __linux__
  if (cpu_set_t cores; sched_getaffinity(0, sizeof(cores), &cores) == 0) {
    return CPU_COUNT(&cores);
  }
#endif
  return std::max(1, static_cast<int>(std::thread::hardware_concurrency()));
}

/// Unless the value `is_right`, says what it must be.
void expect(bool is_right, const std::string& what) {
  if (!is_right) {
    throw std::invalid_argument(what);
  }
}

std::string file_name(const std::string& value) {
  expect(!value.empty(), "the name of a file");
  return value;
}

Flag file(const char* name, std::string& path, const char* help, bool is_for_training = false) {
  return {name, "FILE", help, [&path](const std::string& value) { path = file_name(value); },
          is_for_training};
}

Flag toggle(const char* name, bool& on, const char* help, bool is_for_training) {
  const auto take = [&on](const std::string& value) {
    const std::string word = sampled::text::fold(value);
    on = word == "1" || word == "true" || word == "yes" || word == "on";
    expect(on || word == "0" || word == "false" || word == "no" || word == "off", "0 or 1");
  };
  return {name, "[0|1]", help, take, is_for_training};
}

template <typename T>
Flag setting(const char* name, T& number, std::type_identity_t<T> low, std::type_identity_t<T> high,
             const char* help) {
  const auto shown = [](T value) { return (std::ostringstream() << value).str(); };
  const auto take = [=, &number](const std::string& value) {
    std::istringstream stream(value);
    expect(stream >> number && stream.eof() && low <= number && number <= high,
           (std::is_integral_v<T> ? "a whole number from " : "a number from ") + shown(low) + " to " +
               shown(high));
  };
  return {name, shown(number), help, take, true};
}

std::vector<Flag> flags_for(Arguments& arguments) {
  TrainOptions& training = arguments.training;
  sampled::text::ReadOptions& reading = arguments.reading;
  return {
      {"train", "FILE...", "Text files, plain or gzipped",
       [&](const std::string& value) { arguments.train.push_back(file_name(value)); }, true},
      file("load", arguments.load, "Read these vectors instead of training"),
      file("output", arguments.output, "Where to write the vectors; gzipped if the name ends in .gz"),
      toggle("binary", arguments.binary, "Write the binary format", false),
      file("save-vocab", arguments.save_vocab, "Where to write the words with their counts", true),
      {"encoding", "NAME", "Encoding of the text, such as windows-1252 or gb18030 (default: UTF-8)",
       [&](const std::string& value) { reading.encoding = value; }},
      {"errors", "strict", "With replace, go on past bytes that cannot be decoded, and count them",
       [&](const std::string& mode) {
         expect(mode == "strict" || mode == "replace", "strict or replace");
         reading.replace_errors = mode == "replace";
       }},
      {"tokenize", "words", "Split into lower-case words, at whitespace, or at commas",
       [&](const std::string& mode) {
         expect(mode == "words" || mode == "whitespace" || mode == "commas", "words, whitespace or commas");
         reading.tokenize = mode == "words"    ? Tokenize::kWords
                            : mode == "commas" ? Tokenize::kCommas
                                               : Tokenize::kWhitespace;
       }},
      toggle("cbow", training.cbow, "Train CBOW instead of skip-gram", true),
      setting("size", training.size, 1, 100'000, "Numbers in a vector"),
      setting("window", training.window, 1, 1000, "Greatest distance to a context word"),
      setting("negative", training.negative, 1, 1000, "Negative samples for each window"),
      setting("sample", training.sample, 0, 1, "Thin out words more frequent than this; 0 keeps all"),
      setting("alpha", training.alpha, 1e-9, 100,
              "First learning rate; half that by default for wide windows"),
      setting("iter", training.iter, 1, 1'000'000, "Passes over the text"),
      setting("min-count", arguments.min_count, 0, INT32_MAX, "Drop words that occur less often"),
      setting("threads", training.threads, 1, 1024, "With 1, a run is reproducible"),
      setting("seed", training.seed, 0, UINT64_MAX, "Seed of every random choice"),
      {"neighbours", "WORD...", "List the words nearest to these",
       [&](const std::string& word) { arguments.neighbours.push_back(word); }},
      file("analogies", arguments.analogies, "Score lines of four words: a is to b as c is to d"),
      file("pairs", arguments.pairs, "Score lines of two words and a rating"),
      {"columns", "NAME...", "Of the pairs: the ratings' column, or the two words' and the ratings'",
       [&](const std::string& name) { arguments.columns.push_back(name); }},
      // Scripts for the original tool pass these.
      {"hs", "0", "",
       [](const std::string& value) { expect(value == "0", "0, as there is no hierarchical softmax"); }},
      {"debug", "2", "", [](const std::string& /*level*/) {}},
  };
}

void print_help() {
  Arguments defaults{.training = {.threads = usable_cores()}};
  std::printf(
      "Trains word vectors by skip-gram or CBOW with negative sampling.\n\n"
      "Usage: word2vec --train text.txt --output vectors.txt [OPTIONS]\n\n");
  for (const Flag& flag : flags_for(defaults)) {
    if (!flag.help.empty()) {
      std::printf("  --%-20s %s\n", (flag.name + " " + flag.value).c_str(), flag.help.c_str());
    }
  }
}

bool is_flag(std::string_view word) {
  const std::size_t name = word.find_first_not_of('-');
  return (name == 1 || name == 2) && word[name] >= 'a' && word[name] <= 'z';
}

void give(const Flag& flag, const std::string& value) try {
  flag.take(value);
} catch (const std::invalid_argument& expected) {
  throw std::runtime_error("--" + flag.name + " must be " + expected.what() + ", but it is \"" + value +
                           "\".");
}

}  // namespace

std::optional<Arguments> parse_arguments(std::span<char*> words) {
  Arguments arguments{.training = {.threads = usable_cores()}};
  const std::vector<Flag> flags = flags_for(arguments);
  std::set<std::string> given;
  bool is_original = false;  // A command line for the original tool gets the original's words.
  for (auto next = words.begin(); next != words.end();) {
    const std::string word = *next++;
    const std::size_t equals = word.find('=');
    const std::string name = is_flag(word) ? word.substr(0, equals).substr(word.find_first_not_of('-')) : "";
    if (name == "help" || name == "h") {
      print_help();
      return std::nullopt;
    }
    const auto flag = std::ranges::find(flags, name, &Flag::name);
    if (flag == flags.end()) {
      throw std::runtime_error(word + " is not an option. --help lists them.");
    }
    is_original = is_original || (name == "train" && word[1] != '-');
    const bool takes_many = flag->value.ends_with("...");
    if (!given.insert(name).second && !takes_many) {
      throw std::runtime_error("--" + name + " is given twice.");
    }
    std::vector<std::string> values(equals == std::string::npos ? 0 : 1, word.substr(equals + 1));
    while (next != words.end() && !is_flag(*next) && (takes_many || values.empty())) {
      values.emplace_back(*next++);
    }
    if (values.empty() && !flag->value.starts_with('[')) {
      throw std::runtime_error("--" + name + " needs a value.");
    }
    values.resize(std::max<std::size_t>(values.size(), 1), "1");
    for (const std::string& value : values) {
      give(*flag, value);
    }
  }
  for (const Flag& flag : flags) {
    if (flag.is_for_training && given.contains(flag.name) && given.contains("load")) {
      throw std::runtime_error("--" + flag.name + " is for training, so it cannot go with --load.");
    }
  }
  if (!given.contains("alpha")) {
    arguments.training.alpha = default_alpha(arguments.training.cbow, arguments.training.window);
  }
  if (const std::size_t named = arguments.columns.size();
      named > 0 && (!given.contains("pairs") || (named != 1 && named != 3))) {
    throw std::runtime_error("--columns goes with --pairs, and takes one name or three.");
  }
  arguments.tokenize_is_given = given.contains("tokenize");
  if (!arguments.tokenize_is_given && is_original) {
    arguments.reading.tokenize = Tokenize::kWhitespace;
  }
  return arguments;
}

}  // namespace word2vec
