// The optimizers' fused row updates.
#pragma once

#include "backends/cpu/dispatch.h"
#include "backends/cpu/problem.h"
#include "backends/cpu/segments.h"
#include "core/updates.h"

namespace sampled::cpu {

struct UpdateProblem {
  Table param;
  Table gradient;
  /// A sparse gradient has one of these: the row of `param` for each of its own, if they rise, or else which
  /// of its rows belong to each row of `param`.
  const int64_t* rows = nullptr;
  const Segments* segments = nullptr;
  /// The number of elements of `param`. It cuts the last row short when rows are only pieces of a flat array.
  int64_t size = 0;
  int64_t step = 0;
};

/// `first` and `second` are the state of ops::UpdateCall.
SAMPLED_DECLARE_KERNEL(template <typename T> void lazy_update(const UpdateProblem& problem,
                                                              const UpdateRule<T>& rule, T* first, T* second))

}  // namespace sampled::cpu
