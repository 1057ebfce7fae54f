#pragma once

#include "common/groups.h"
#include "common/scores.h"
#include "cuda/table.h"

namespace sampled::cuda {

/// A batch of a sampled loss. Each row is paired with the classes of its columns: K samples, then its
/// targets. Arrays are contiguous.
template <typename T>
struct Pairs {
  const T* input;  // [rows, features]
  int64_t features;
  Table<T> weight;
  Table<T> bias;
  int64_t num_classes;
  bool cosine;
  const int64_t* samples;  // [groups, num_samples]
  int64_t num_samples;
  Grouping grouping;
  const int64_t* target;  // [rows, num_targets]
  int64_t num_targets;
  int64_t ignore_index;
  T* coefficients;  // [rows, width]; see coefficient_width.
  int64_t width;
  T* inverse_norms;  // [rows, singles], for cosine scores.

  /// Large groups multiply with their samples through cuBLAS. The other columns are single pairs, which the
  /// kernels read from the table where they lie.
  C10_HOST_DEVICE int64_t first_single() const { return grouping.multiplies() ? num_samples : 0; }
  C10_HOST_DEVICE int64_t singles() const { return num_samples + num_targets - first_single(); }
  /// The samples that multiply.
  C10_HOST_DEVICE int64_t slots() const { return grouping.groups * first_single(); }

  C10_DEVICE T* coefficients_of(int64_t row) const { return coefficients + row * width; }

  /// -1 for an empty slot or an ignored target.
  C10_DEVICE int64_t class_at(int64_t row, int64_t column) const {
    if (column < num_samples) {
      return samples[grouping.group_of(row) * num_samples + column];
    }
    const int64_t c = target[row * num_targets + column - num_samples];
    return c == ignore_index ? -1 : c;
  }

  C10_DEVICE int64_t counted_targets(int64_t row) const {
    int64_t count = 0;
    for (int64_t t = 0; t < num_targets; ++t) {
      count += target[row * num_targets + t] != ignore_index ? 1 : 0;
    }
    return count;
  }

  C10_DEVICE bool counts(int64_t row) const { return num_targets == 0 || counted_targets(row) > 0; }

  /// What scales weight[c] to unit length.
  template <typename Warp>
  C10_DEVICE T inverse_norm(int64_t c, const Warp& warp) const {
    const T norm = std::sqrt(
        sum_over<T>(warp, features, [&](int64_t d) { return weight.get(c, d) * weight.get(c, d); }));
    return 1 / (norm < T(kSmallestNorm) ? T(kSmallestNorm) : norm);
  }
};

}  // namespace sampled::cuda
