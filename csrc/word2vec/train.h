#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <functional>
#include <string>

#include "word2vec/corpus.h"

namespace word2vec {

/// Named as the command line names them.
struct TrainOptions {
  std::int64_t size = 100;
  int window = 5;
  int negative = 5;
  double sample = 1e-3;
  double alpha = 0.05;
  int iter = 5;
  int threads = 1;
  bool cbow = false;
  std::uint64_t seed = 1;
};

/// Takes a report of progress, worded for a terminal or a log, or an empty text if none is due.
using Show = std::function<void(const std::string&)>;

/// Returns the vectors, [words, size]. It calls `show` on this thread four times a second, and stops if that
/// throws. Throws std::runtime_error if training diverges.
at::Tensor train(const Corpus& corpus, const TrainOptions& options, bool terminal, const Show& show);

}  // namespace word2vec
