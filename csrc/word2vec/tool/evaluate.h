// Judges vectors by cosine similarity, with the conventions of gensim's evaluators.
#pragma once

#include <cstdint>
#include <string>
#include <unordered_map>

#include "word2vec/tool/questions.h"
#include "word2vec/vectors.h"

namespace word2vec {

/// Prints its findings on stdout. Questions ignore case: the most frequent of a word's spellings stands for
/// it.
class Evaluator {
 public:
  explicit Evaluator(Vectors vectors);

  /// Prefers the word as it is written. Returns false, with a message on stderr, if the word has no vector.
  [[nodiscard]] bool print_neighbours(const std::string& word) const;
  /// The share of questions where d is nearest to b - a + c, among the 30,000 most frequent words.
  void print_analogy_accuracy(const Questions& questions) const;
  /// Spearman's correlation between ratings and similarities.
  void print_pair_correlation(const Questions& questions) const;

 private:
  /// The most frequent spelling of the word, or kMissing.
  [[nodiscard]] std::int32_t find(const std::string& word) const;
  [[nodiscard]] double similarity(std::int32_t a, std::int32_t b) const;

  Vectors unit_;
  std::unordered_map<std::string, std::int32_t> by_folded_word_;
};

}  // namespace word2vec
