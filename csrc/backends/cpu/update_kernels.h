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

/// The moments are contiguous and have the shape of the parameter.
SAMPLED_DECLARE_KERNEL(template <typename T>
                       void adam_update(const UpdateProblem& problem, AdamRule<T> rule, T* first, T* second))

/// `sums` has the shape of the parameter, or one element a row.
SAMPLED_DECLARE_KERNEL(template <typename T> void adagrad_update(const UpdateProblem& problem,
                                                                 AdagradRule<T> rule, T* sums, bool rowwise))

}  // namespace sampled::cpu
