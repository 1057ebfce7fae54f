// Word vectors, and word2vec's two file formats.
#pragma once

#include <cstdint>
#include <ostream>
#include <span>
#include <string>
#include <vector>

#include "text/vocabulary.h"

namespace word2vec {

struct Vectors {
  sampled::text::Vocabulary vocabulary;
  std::int64_t dim = 0;
  std::vector<float> values;  ///< [words, dim]

  [[nodiscard]] std::span<const float> row(std::int64_t id) const {
    return std::span(values).subspan(id * dim, dim);
  }
};

/// A line with the number of words and the size, then a line for each word: the word, a space, and its
/// numbers as text or as raw float32.
void write_vectors(std::ostream& stream, const Vectors& vectors, bool binary);

/// Reads either format, or text without the first line, plain or gzipped, with notes on stderr about what is
/// odd. Throws std::runtime_error if the file is none of these.
Vectors read_vectors(const std::string& path);

/// A line for each word, with its count.
void write_vocabulary(std::ostream& stream, const sampled::text::Vocabulary& vocabulary);

}  // namespace word2vec
