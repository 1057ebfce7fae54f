#pragma once

#include "backends/cuda/table.h"
#include "core/groups.h"
#include "core/scores.h"

namespace sampled::cuda {

/// A batch of a sampled loss. Each row is paired with the classes of its columns: K samples, then its
/// targets. The kernels read each from the table where it lies. Arrays are contiguous.
template <typename T>
struct Pairs {
  Table<T> input;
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
  T* inverse_norms;  // [rows, columns], for cosine scores.

  C10_HOST_DEVICE int64_t columns() const { return num_samples + num_targets; }

  C10_DEVICE T* coefficients_of(int64_t row) const { return coefficients + row * width; }
  C10_DEVICE const int64_t* samples_of(int64_t row) const {
    return samples + grouping.group_of(row) * num_samples;
  }
  C10_DEVICE T bias_of(int64_t c) const { return bias.data == nullptr ? 0 : bias.get(c, 0); }

  /// -1 for an empty slot or an ignored target.
  C10_DEVICE int64_t class_at(int64_t row, int64_t column) const {
    if (column < num_samples) {
      return samples_of(row)[column];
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
    const T norm = std::sqrt(dot(weight, c, weight, c, warp));
    return 1 / (norm < T(kSmallestNorm) ? T(kSmallestNorm) : norm);
  }
};

}  // namespace sampled::cuda
