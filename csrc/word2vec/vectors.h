// Word2vec's two file formats. The command and the Python package share this reader and writer.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <vector>

namespace word2vec {

struct Vectors {
  std::vector<std::string> words;  ///< They differ, and need not be UTF-8.
  std::int64_t dim = 0;
  std::vector<float> values;          ///< [words, dim]
  std::vector<std::string> left_out;  ///< The words of the rows that are blank or came before.
  std::vector<std::string> notes;     ///< What was odd about the file, in sentences.
};

/// A line with the number of words and the size, then a line for each word: the word, a space, and its `dim`
/// values as text or as raw float32. A name in .gz is gzipped. An old file stays until the new one is whole.
/// Throws std::invalid_argument for what `read_vectors` would not give back.
void write_vectors(const std::string& path, std::span<const std::string> words, const float* values,
                   std::int64_t dim, bool binary);

/// Reads up to `limit` rows in either format, or of text without the first line, plain or gzipped. Throws
/// std::runtime_error if the file is none of these. With `no_header`, even two integers are a row.
Vectors read_vectors(const std::string& path, std::int64_t limit = INT64_MAX, bool no_header = false);

}  // namespace word2vec
