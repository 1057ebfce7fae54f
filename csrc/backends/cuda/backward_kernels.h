// The backward pass. The entries of the table's gradient are the pairs [rows, columns].
#pragma once

#include "backends/cuda/pairs.h"
#include "backends/cuda/segment_sums.h"

namespace sampled::cuda {

/// The gradient by each row's loss. It is 0 for a row that does not count, whatever comes in.
template <typename T>
struct RowScales {
  const T* grad;
  int64_t step;
  const T* row_weights;

  C10_DEVICE T operator()(int64_t row) const {
    return row_weights[row] == 0 ? 0 : grad[row * step] * row_weights[row];
  }
};

/// The input's gradient. The items are its quads.
template <typename T>
struct ScaleRows {
  static constexpr Owner kOwner = Owner::kThread;
  Table<T> row_gradients;
  RowScales<T> scales;
  Table<T> gradient;

  C10_DEVICE void operator()(int64_t i) const {
    const int64_t row = i / gradient.quads();
    const int64_t q = i % gradient.quads();
    gradient.set_quad(row, q, row_gradients.quad(row, q) * scales(row));
  }
};

/// Writes the class of each entry, which is an item, or num_classes if it is in no pair that counts.
template <typename T>
struct ListClasses {
  static constexpr Owner kOwner = Owner::kThread;
  Pairs<T> pairs;
  int32_t* classes;

  C10_DEVICE void operator()(int64_t entry) const {
    const int64_t row = entry / pairs.columns();
    const int64_t c = pairs.counts(row) ? pairs.class_at(row, entry % pairs.columns()) : -1;
    classes[entry] = static_cast<int32_t>(c < 0 ? pairs.num_classes : c);
  }
};

/// What an entry adds to the gradient of its class. Column 0 starts with the bias's, and the weight's quads
/// follow.
template <typename T>
struct GradientTerms {
  using Value = Quad<T>;
  Pairs<T> pairs;
  RowScales<T> scales;

  C10_DEVICE Value operator()(int64_t entry, int64_t column) const {
    // There are at most kMaxSize pairs, and a 32-bit division is several times as fast.
    const auto pair = static_cast<uint32_t>(entry);
    const auto columns = static_cast<uint32_t>(pairs.columns());
    const int64_t row = pair / columns;
    const T coefficient = pairs.coefficients_of(row)[pair % columns] * scales(row);
    return column == 0 ? Value{{coefficient}} : pairs.input.quad(row, column - 1) * coefficient;
  }
};

/// The items are the sorted keys. The first of each class writes its rows of the gradients.
template <typename T>
struct TableGradient {
  static constexpr Owner kOwner = Owner::kWarp;
  SegmentSums<GradientTerms<T>> sums;
  const int64_t* counts;  // In a sparse layout, the number of classes up to each key; otherwise null.
  int64_t* classes;       // Of a sparse layout's rows.
  Table<T> weight;        // Either may be absent.
  Table<T> bias;

  template <typename Warp>
  C10_DEVICE void operator()(int64_t i, const Warp& warp) const {
    if (!sums.keys.starts(i)) {
      return;
    }
    const int64_t c = sums.keys.classes[i];
    const int64_t row = counts == nullptr ? c : counts[i] - 1;
    warp.for_each(sums.columns, [&](int64_t column) {
      if (column > 0) {
        weight.set_quad(row, column - 1, sums.total(i, column));
      } else if (bias.data != nullptr) {
        bias.set(row, 0, sums.total(i, 0)[0]);
      }
      if (column == 0 && counts != nullptr) {
        classes[row] = c;
      }
    });
    const Pairs<T>& pairs = sums.terms.pairs;
    if (pairs.cosine && weight.data != nullptr) {
      // Scaling to unit length takes away the part of the finished gradient that lies along the row.
      const T factor = pairs.inverse_norm(c, warp);
      const T along = dot(weight, row, pairs.weight, c, warp) * factor * factor;
      const T slope = factor < 1 / T(kSmallestNorm) ? factor : 0;
      weight.fill_row(row, warp, [&](int64_t q) {
        return (weight.quad(row, q) + pairs.weight.quad(c, q) * -along) * slope;
      });
    }
  }
};

}  // namespace sampled::cuda
