// The files that vectors are judged by.
#pragma once

#include <string>
#include <vector>

#include "text/tokens.h"

namespace word2vec {

/// The lines of a file whose fields are parted by spaces, tabs, commas or semicolons, without its headings.
struct Questions {
  std::string path;
  std::vector<std::vector<std::string>> words;
  std::vector<double> ratings;  ///< For each line, if the file has them.
};

/// Lines of four words: a is to b as c is to d. Throws std::runtime_error on any other line.
Questions read_analogies(const std::string& path, const sampled::text::ReadOptions& options);

/// Lines of two words and a rating. Throws std::runtime_error on any other line but a header.
Questions read_pairs(const std::string& path, const sampled::text::ReadOptions& options);

}  // namespace word2vec
