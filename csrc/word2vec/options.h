#pragma once

#include <cstdint>

namespace word2vec {

/// Named as the command line names them, or else as gensim does.
struct TrainOptions {
  std::int64_t size = 100;
  int window = 5;
  bool shrink_windows = true;
  int negative = 5;
  double ns_exponent = 0.75;
  double sample = 1e-3;
  double alpha = 0.05;
  double min_alpha = 0;
  int iter = 5;
  int threads = 1;
  bool cbow = false;
  std::uint64_t seed = 1;
};

/// A word takes a step for each neighbour, so wide windows need the lower rate, which is gensim's.
inline double default_alpha(bool cbow, int window) {
  return window <= (cbow ? 100 : 10) ? 0.05 : 0.025;
}

}  // namespace word2vec
