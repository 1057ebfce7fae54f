#pragma once

#include "backends/cuda/table.h"
#include "core/groups.h"
#include "core/scores.h"

namespace sampled::cuda {

/// Tensor cores want rows of a multiple of this many elements.
inline constexpr int64_t kPanelUnit = 8;

C10_HOST_DEVICE inline int64_t padded(int64_t size) {
  return (size + kPanelUnit - 1) / kPanelUnit * kPanelUnit;
}

/// A batch of a sampled loss. Each row is paired with the classes of its columns: K samples, then its
/// targets. Arrays are contiguous.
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
  T* inverse_norms;  // [rows, singles], for cosine scores.

  /// Large groups multiply with their samples through cuBLAS. The other columns are single pairs, which the
  /// kernels read from the table where they lie.
  C10_HOST_DEVICE bool multiplies() const { return grouping.multiplies() && num_samples > 0; }
  C10_HOST_DEVICE int64_t first_single() const { return multiplies() ? num_samples : 0; }
  C10_HOST_DEVICE int64_t singles() const { return num_samples + num_targets - first_single(); }
  /// The samples that multiply, with their padding: in a group, and in all.
  C10_HOST_DEVICE int64_t depth() const { return padded(first_single()); }
  C10_HOST_DEVICE int64_t slots() const { return grouping.groups * depth(); }

  /// In a panel each group has `height` places, so a short one has a place without a row, which is -1.
  C10_HOST_DEVICE int64_t height() const { return (grouping.rows + grouping.groups - 1) / grouping.groups; }
  C10_DEVICE int64_t place_of(int64_t row) const {
    const int64_t group = grouping.group_of(row);
    return group * height() + row - grouping.first_row(group);
  }
  C10_DEVICE int64_t row_at(int64_t place) const {
    const int64_t group = place / height();
    const int64_t row = grouping.first_row(group) + place % height();
    return row < grouping.first_row(group + 1) ? row : -1;
  }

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
