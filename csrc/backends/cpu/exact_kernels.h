// Kernels that visit every class, a tile at a time.
#pragma once

#include "backends/cpu/dispatch.h"
#include "backends/cpu/problem.h"

namespace sampled::cpu {

/// What to compute, and where the losses [rows] and the factors of ops::FullLossCall go. Both start at 0.
template <typename T>
struct FullLossResults {
  Objective<T> objective;
  T* losses = nullptr;
  T* factors = nullptr;
};

SAMPLED_DECLARE_KERNEL(template <typename T>
                       void cross_entropy(const Batch<T>& batch, const FullLossResults<T>& results))

template <typename T>
struct FullGradientProblem : Batch<T> {
  const T* spread = nullptr;
  const T* factors = nullptr;
  const T* scales = nullptr;    // [rows]: the gradient by each row's loss.
  T* input_gradient = nullptr;  // [rows, D], at first 0; null if it is not wanted.
  TableGradient output;
};

SAMPLED_DECLARE_KERNEL(template <typename T>
                       void cross_entropy_backward(const FullGradientProblem<T>& problem))

/// Both of the above, keeping the scores of at most `block` rows in between. The gradients must be of T.
SAMPLED_DECLARE_KERNEL(template <typename T>
                       void cross_entropy_with_gradients(const FullGradientProblem<T>& problem,
                                                         const FullLossResults<T>& results, int64_t block))

/// Fills scores and classes [rows, k].
SAMPLED_DECLARE_KERNEL(template <typename T> void top_classes(const Batch<T>& batch, int64_t k,
                                                              bool log_softmax, T* scores, int64_t* classes))

/// A target's part of the result of ops::RivalsCall.
struct Rivals {
  int64_t higher = 0;
  int64_t tied_before = 0;
  int64_t tied_after = 0;
  int64_t is_excluded = 0;
};

/// Adds to `rivals` [rows, num_targets]. The batch's exclusions may hold its targets.
SAMPLED_DECLARE_KERNEL(template <typename T> void count_rivals(const Batch<T>& batch, Rivals* rivals))

}  // namespace sampled::cpu
