// The kernels of the sampled losses and scores.
#pragma once

#include "backends/cpu/dispatch.h"
#include "backends/cpu/problem.h"
#include "backends/cpu/segments.h"
#include "core/groups.h"
#include "core/scores.h"

namespace sampled::cpu {

template <typename T>
struct SampledBatch : Batch<T> {
  const int64_t* samples = nullptr;  // [groups, num_samples]
  int64_t num_samples = 0;
  Grouping grouping;
  T* coefficients = nullptr;  // [rows, width]; see coefficient_width.
  int64_t width = 0;

  const int64_t* samples_of(int64_t group) const { return samples + group * num_samples; }
  T* coefficients_of(int64_t row) const { return coefficients + row * width; }

  std::vector<int64_t> rows_of(int64_t group) const {
    return this->counted_rows(grouping.first_row(group), grouping.first_row(group + 1));
  }
};

template <typename T>
struct LossProblem : SampledBatch<T> {
  Objective<T> objective;
  const T* sample_log_q = nullptr;  // Like samples; null is 0.
  const T* target_log_q = nullptr;  // Like target; null is 0.
  const T* log_z = nullptr;         // [rows]; null is 0.
  bool remove_hits = false;

  int64_t* slots = nullptr;     // Like samples, and at first a copy of them.
  T* losses = nullptr;          // [rows]
  T* input_gradient = nullptr;  // [rows, D], of each row's own loss; null if it is not wanted.
};

template <typename T>
struct GradientProblem : SampledBatch<T> {
  const T* scales = nullptr;  // [rows]: the gradient by each row's loss.

  /// A position under num_slots() is a sample of a group that multiplies. The others are single pairs:
  /// num_slots() + row * (num_samples + num_targets) + the column of its coefficient.
  const Segments* segments = nullptr;
  int64_t num_slots() const {
    return this->grouping.multiplies() ? this->grouping.groups * this->num_samples : 0;
  }

  int64_t first_segment = 0;  // The range to sum, which is all of them if groups multiply.
  int64_t end_segment = 0;

  TableGradient output;
  bool dense = false;  // Whether a class goes to the row of its id, or to that of its place in the range.
};

/// Scores the samples and the targets, and fills the losses, the coefficients and the input's gradient.
SAMPLED_DECLARE_KERNEL(template <typename T> void loss_forward(const LossProblem<T>& problem))

/// Writes the gradient's row for the class of each segment.
SAMPLED_DECLARE_KERNEL(template <typename T> void table_gradient(const GradientProblem<T>& problem))

/// Writes the samples' scores in place of the coefficients.
SAMPLED_DECLARE_KERNEL(template <typename T> void score_samples(const SampledBatch<T>& batch))

/// Fills sums [rows, D] with the samples' vectors, weighted by their coefficients.
SAMPLED_DECLARE_KERNEL(template <typename T> void sum_samples(const SampledBatch<T>& batch, T* sums))

}  // namespace sampled::cpu
