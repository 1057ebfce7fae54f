#pragma once

#include "settings.h"
#include "word2vec/text/vocabulary.h"

namespace language_model {

/// Text as class ids. Classes are in order of falling frequency, and rare words share one.
class Corpus {
 public:
  /// `saved_words` is the vocabulary of a checkpoint, or empty to build one from the training text.
  Corpus(const Settings& settings, const std::vector<std::string>& saved_words);

  [[nodiscard]] std::int32_t id_of(std::string_view token) const;
  [[nodiscard]] const std::vector<std::string>& words() const { return vocabulary_.words(); }
  [[nodiscard]] const std::vector<std::int32_t>& train() const { return train_; }
  [[nodiscard]] const std::vector<std::int32_t>& valid() const { return valid_; }

 private:
  void build_vocabulary(const sampled::text::Vocabulary& seen, const Settings& settings);

  sampled::text::Tokenize tokenize_;
  sampled::text::Vocabulary vocabulary_;
  std::vector<std::int32_t> train_;
  std::vector<std::int32_t> valid_;
};

}  // namespace language_model
