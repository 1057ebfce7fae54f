// The files that vectors are judged by. Tabs, semicolons, commas or spaces part their fields. A line that
// starts with ':' or '#' is a heading, unless it is a row whose first word starts so.
#pragma once

#include <string>
#include <vector>

#include "word2vec/text/tokens.h"

namespace word2vec {

struct Questions {
  std::string path;
  std::vector<std::vector<std::string>> words;
  std::vector<double> ratings;  ///< For each line, if the file has them.
};

/// Lines of four words: a is to b as c is to d. Throws std::runtime_error on any other line.
Questions read_analogies(const std::string& path, const sampled::text::ReadOptions& options);

/// A table with two columns of words and one of numbers, perhaps under a header and a title. `columns` may
/// name the ratings' column, or the words' and then the ratings'. Throws std::runtime_error if it is unclear.
Questions read_pairs(const std::string& path, const sampled::text::ReadOptions& options,
                     const std::vector<std::string>& columns);

}  // namespace word2vec
