// Word2vec's two file formats. The command and the Python package share this reader and writer.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "word2vec/text/vocabulary.h"

namespace word2vec {

struct Vectors {
  sampled::text::Vocabulary vocabulary;
  std::int64_t dim = 0;
  std::vector<float> values;       ///< [words, dim]
  std::vector<std::string> notes;  ///< What was odd about the file, in sentences.

  [[nodiscard]] std::span<const float> row(std::int64_t id) const {
    return std::span(values).subspan(id * dim, dim);
  }
};

/// A line with the number of words and the size, then a line for each word: the word, a space, and its `dim`
/// values as text or as raw float32. A name in .gz is gzipped. An old file stays until the new one is whole.
void write_vectors(const std::string& path, std::span<const std::string> words, const float* values,
                   std::int64_t dim, bool binary);

/// Reads up to `limit` rows in either format, or of text without the first line, plain or gzipped. Throws
/// std::runtime_error if the file is none of these.
Vectors read_vectors(const std::string& path, std::int64_t limit = INT64_MAX);

}  // namespace word2vec
