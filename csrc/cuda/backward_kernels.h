// The gradient of the table. Its entries are the slots that multiply, then the single pairs [rows, singles].
#pragma once

#include "cuda/pairs.h"
#include "cuda/segment_sums.h"

namespace sampled::cuda {

/// Writes the class of each entry, which is an item, or num_classes if it is in no pair that counts.
template <typename T>
struct ListClasses {
  static constexpr Owner kOwner = Owner::kThread;
  Pairs<T> pairs;
  int32_t* classes;

  C10_DEVICE int64_t class_of(int64_t entry) const {
    if (entry >= pairs.slots()) {
      const int64_t row = (entry - pairs.slots()) / pairs.singles();
      const int64_t column = pairs.first_single() + (entry - pairs.slots()) % pairs.singles();
      return pairs.counts(row) ? pairs.class_at(row, column) : -1;
    }
    const int64_t group = entry / pairs.num_samples;
    const int64_t last = pairs.grouping.first_row(group + 1);
    for (int64_t row = pairs.grouping.first_row(group); row < last; ++row) {
      if (pairs.counts(row)) {
        return pairs.samples[entry];
      }
    }
    return -1;
  }

  C10_DEVICE void operator()(int64_t entry) const {
    const int64_t c = class_of(entry);
    classes[entry] = static_cast<int32_t>(c < 0 ? pairs.num_classes : c);
  }
};

/// What an entry adds to the gradient of its class. Column 0 is the bias's, and the weight's follow.
template <typename T>
struct GradientTerms {
  Pairs<T> pairs;
  const T* scales;        // [rows]
  const T* slot_biases;   // [slots]
  const T* slot_weights;  // [slots, features]

  C10_DEVICE T operator()(int64_t entry, int64_t column) const {
    if (entry < pairs.slots()) {
      return column == 0 ? slot_biases[entry] : slot_weights[entry * pairs.features + column - 1];
    }
    // There are at most kMaxSize pairs, and a 32-bit division is several times as fast.
    const auto pair = static_cast<uint32_t>(entry - pairs.slots());
    const auto singles = static_cast<uint32_t>(pairs.singles());
    const int64_t row = pair / singles;
    const T coefficient = pairs.coefficients_of(row)[pairs.first_single() + pair % singles] * scales[row];
    return column == 0 ? coefficient : coefficient * pairs.input[row * pairs.features + column - 1];
  }
};

/// The items are the sorted keys. The first of each class writes its rows of the gradients.
template <typename T>
struct TableGradient {
  static constexpr Owner kOwner = Owner::kWarp;
  SegmentSums<T, GradientTerms<T>> sums;
  const int64_t* rows;  // The row of each key in a sparse layout; null in the dense one.
  Table<T> weight;      // Either may be absent.
  Table<T> bias;

  template <typename Warp>
  C10_DEVICE void operator()(int64_t i, const Warp& warp) const {
    if (!sums.starts(i)) {
      return;
    }
    const Pairs<T>& pairs = sums.terms.pairs;
    const int64_t c = sums.keys[i];
    const int64_t row = rows == nullptr ? c : rows[i];
    if (bias.data != nullptr) {
      warp.once([&] { bias.set(row, 0, sums.total(i, 0)); });
    }
    if (weight.data == nullptr) {
      return;
    }
    if (!pairs.cosine) {
      warp.for_each(pairs.features, [&](int64_t d) { weight.set(row, d, sums.total(i, d + 1)); });
      return;
    }
    // Scaling to unit length takes away the part of the gradient that lies along the row.
    const T factor = pairs.inverse_norm(c, warp);
    const T dot = sum_over<T>(warp, pairs.features,
                              [&](int64_t d) { return sums.total(i, d + 1) * pairs.weight.get(c, d); });
    const T along = dot * factor * factor;
    const T slope = factor < 1 / T(kSmallestNorm) ? factor : 0;
    warp.for_each(pairs.features, [&](int64_t d) {
      weight.set(row, d, (sums.total(i, d + 1) - along * pairs.weight.get(c, d)) * slope);
    });
  }
};

}  // namespace sampled::cuda
