#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "word2vec/text/tokens.h"

namespace language_model {

/// The most words that are held out of the training text, unless --valid-words says otherwise.
inline constexpr int64_t kValidWords = 40'000;

inline constexpr const char* kLinearCrossEntropy = "linear-cross-entropy";

/// The command line; main.cpp says what each value means.
struct Settings {
  std::vector<std::string> train;
  bool bundled = false;  // Whether `train` is the default text.
  std::vector<std::string> valid;
  sampled::text::ReadOptions read{.keep_punctuation = true};
  int64_t min_count = 3;
  int64_t max_classes = INT32_MAX;
  std::optional<int64_t> valid_words;

  std::string loss = kLinearCrossEntropy;
  std::string sampler = "unigram";
  int64_t context = 3;
  int64_t embedding = 64;
  int64_t hidden = 128;

  std::optional<int64_t> samples;
  std::optional<int64_t> group_size;
  std::optional<double> min_ess;
  int64_t update_every = 1;
  int64_t epochs = 3;
  int64_t epoch_words = INT64_MAX;
  int64_t batch = 1024;
  std::optional<double> lr;
  int64_t seed = 1;
  int threads = 0;

  std::string save;
  std::string resume;
  std::vector<std::string> prompts{"it is a", "she could not", "said mr."};
  bool compare = true;

  /// The flags that a checkpoint keeps, with a line for each value.
  std::map<std::string, std::string> kept_flags;
};

}  // namespace language_model
