// The arguments that several kernels share. T is the type of the arithmetic: double for float64, otherwise
// float. Arrays are contiguous, and their ids have been checked.
#pragma once

#include <c10/core/ScalarType.h>

#include <algorithm>
#include <cstdint>
#include <span>
#include <vector>

#include "core/rules/rules.h"

namespace sampled::cpu {

/// A table of any floating dtype and any strides, which count elements. `data` is null if the table is
/// absent.
struct Table {
  void* data = nullptr;
  c10::ScalarType dtype = c10::ScalarType::Float;
  int64_t rows = 0;
  int64_t columns = 0;
  int64_t row_stride = 0;
  int64_t column_stride = 1;
};

/// Rows to score against a table: s(c) = input . weight[c] + bias[c].
template <typename T>
struct Batch {
  const T* input = nullptr;  // [rows, D]
  int64_t rows = 0;
  Table weight;
  Table bias;
  bool cosine = false;  // Whether weight[c] is scaled to unit length.

  const int64_t* target = nullptr;  // [rows, num_targets]
  int64_t num_targets = 0;
  int64_t ignore_index = 0;

  // [rows, num_excluded], each row rising, free of its targets, padded with INT64_MAX.
  const int64_t* exclude = nullptr;
  int64_t num_excluded = 0;
  double softcap = 0;
  bool rounds = false;  // Whether matrix products round their operands to bfloat16.
  // The input as kernels/rounding.h pairs it, or null. It pays where each row enters many small products.
  const T* words = nullptr;

  int64_t features() const { return weight.columns; }
  const T* input_of(int64_t row) const { return input + row * features(); }
  std::span<const int64_t> targets_of(int64_t row) const {
    return {target + row * num_targets, size_t(num_targets)};
  }

  int64_t counted_targets(int64_t row) const {
    return num_targets - std::ranges::count(targets_of(row), ignore_index);
  }

  bool counts(int64_t row) const { return num_targets == 0 || counted_targets(row) > 0; }

  /// The rows in [begin, end) that count. Only they enter a product, so an ignored row costs nothing and
  /// cannot spread a NaN.
  std::vector<int64_t> counted_rows(int64_t begin, int64_t end) const {
    std::vector<int64_t> counted;
    counted.reserve(end - begin);
    for (int64_t row = begin; row < end; ++row) {
      if (counts(row)) {
        counted.push_back(row);
      }
    }
    return counted;
  }

  /// The row's exclusions in [begin, end), in order and each once.
  std::span<const int64_t> excluded(int64_t row, int64_t begin, int64_t end) const {
    const int64_t* all = exclude + row * num_excluded;
    const int64_t* first = std::lower_bound(all, all + num_excluded, begin);
    return {first, std::lower_bound(first, all + num_excluded, end)};
  }
};

/// The arrays of ops::Objective, which may be null.
template <typename T>
struct Objective {
  losses::Rule rule;
  const T* target_weight = nullptr;
  const T* spread = nullptr;

  T weight_of(int64_t target) const { return target_weight == nullptr ? 1 : target_weight[target]; }
};

/// Where the gradients of the table go. Either may be absent.
struct TableGradient {
  Table weight;
  Table bias;
};

}  // namespace sampled::cpu
