// The command line.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "word2vec/options.h"
#include "word2vec/text/tokens.h"

namespace word2vec {

struct Arguments {
  std::vector<std::string> train;
  std::string load;
  std::string output;
  std::string save_vocab;
  bool binary = false;
  std::int64_t min_count = 5;
  sampled::text::ReadOptions reading;
  bool tokenize_is_given = false;
  TrainOptions training;
  std::vector<std::string> neighbours;
  std::string analogies;
  std::string pairs;
  std::vector<std::string> columns;
};

/// Takes "--size 200", "--size=200" and the original tool's "-size 200". Returns nothing if it has printed
/// the help. Throws std::runtime_error, naming the flag, on a mistake.
std::optional<Arguments> parse_arguments(std::span<char*> words);

}  // namespace word2vec
