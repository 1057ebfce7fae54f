// The lazy optimizers: one pass over each touched row merges its gradient, updates its state and writes it.
#pragma once

#include "backends/cuda/segment_sums.h"
#include "core/updates.h"

namespace sampled::cuda {

template <typename T>
struct Update {
  UpdateRule<T> rule;
  RoundingNoise noise;
  Table<T> param;
  T* first;   // Adam's first moment, or Adagrad's sums.
  T* second;  // Adam's second moment.

  C10_DEVICE void store(int64_t row, int64_t column, T value) const {
    if constexpr (std::is_same_v<T, float>) {
      if (param.storage != Storage::kFull) {
        const float dither = noise(static_cast<uint32_t>(row * param.columns + column));
        value = param.storage == Storage::kHalf ? round_stochastically<11>(value, dither)
                                                : round_stochastically<8>(value, dither);
      }
    }
    param.set(row, column, value);
  }

  /// For the optimizers that keep a state for each element.
  C10_DEVICE void step_element(int64_t row, int64_t column, T grad) const {
    const int64_t at = row * param.columns + column;
    T value = param.get(row, column);
    const auto root = [](T square) { return std::sqrt(square); };
    if (rule.kind == UpdateKind::kAdam) {
      rule.adam.apply(value, grad, root, first[at], second[at]);
    } else {
      rule.adagrad.apply(value, grad, root, first[at]);
    }
    store(row, column, value);
  }

  /// gradient(column) gives the row's gradient.
  template <typename Gradient, typename Warp>
  C10_DEVICE void step_row(int64_t row, const Gradient& gradient, const Warp& warp) const {
    if (rule.kind != UpdateKind::kRowwiseAdagrad) {
      warp.for_each(param.columns, [&](int64_t column) { step_element(row, column, gradient(column)); });
      return;
    }
    const auto decayed = [&](int64_t column) {
      return rule.adagrad.decayed(gradient(column), param.get(row, column));
    };
    const T squares = sum_over<T>(warp, param.columns, [&](int64_t column) {
      const T value = decayed(column);
      return value * value;
    });
    const T sum = first[row] + squares / static_cast<T>(param.columns);
    warp.once([&] { first[row] = sum; });
    warp.for_each(param.columns, [&](int64_t column) {
      store(row, column, rule.adagrad.stepped(param.get(row, column), decayed(column), std::sqrt(sum)));
    });
  }
};

/// A dense gradient. The items are its elements.
template <typename T>
struct StepElements {
  static constexpr Owner kOwner = Owner::kThread;
  Update<T> update;
  Table<T> gradient;

  C10_DEVICE void operator()(int64_t i) const {
    const int64_t row = i / update.param.columns;
    const int64_t column = i % update.param.columns;
    update.step_element(row, column, gradient.get(row, column));
  }
};

/// A dense gradient, for a state that belongs to a whole row. The items are the rows.
template <typename T>
struct StepRows {
  static constexpr Owner kOwner = Owner::kWarp;
  Update<T> update;
  Table<T> gradient;

  template <typename Warp>
  C10_DEVICE void operator()(int64_t row, const Warp& warp) const {
    update.step_row(row, [&](int64_t column) { return gradient.get(row, column); }, warp);
  }
};

template <typename T>
struct SparseTerms {
  using Value = T;
  Table<T> values;

  C10_DEVICE T operator()(int64_t entry, int64_t column) const { return values.get(entry, column); }
};

/// A sparse gradient. The items are its sorted keys; the first of each row steps it, unless its sum is all 0.
template <typename T>
struct StepSegments {
  static constexpr Owner kOwner = Owner::kWarp;
  Update<T> update;
  SegmentSums<SparseTerms<T>> sums;

  template <typename Warp>
  C10_DEVICE void operator()(int64_t i, const Warp& warp) const {
    const auto gradient = [&](int64_t column) { return sums.total(i, column); };
    if (sums.keys.starts(i) &&
        sum_over<T>(warp, update.param.columns, [&](int64_t d) { return T(gradient(d) != 0 ? 1 : 0); }) > 0) {
      update.step_row(sums.keys.classes[i], gradient, warp);
    }
  }
};

}  // namespace sampled::cuda
