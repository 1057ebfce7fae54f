// Groups that multiply do so through cuBLAS, on panels: copies in the products' type, whose rows are padded
// with zeros. These kernels fill and read them.
#pragma once

#include "backends/cuda/pairs.h"

namespace sampled::cuda {

/// The gradient by each row's loss. It is 0 for a row that does not count, whatever comes in.
template <typename T>
struct RowScales {
  const T* grad;  // Null makes every scale 1.
  int64_t step;
  const T* row_weights;

  C10_DEVICE T operator()(int64_t row) const {
    return grad == nullptr ? 1 : row_weights[row] == 0 ? 0 : grad[row * step] * row_weights[row];
  }
};

/// Panels with a row for each place; see Pairs::place_of. Any may be absent.
template <typename T>
struct RowPanels {
  Table<T> inputs;
  Table<T> scores;
  Table<T> coefficients;
  Table<T> scales;

  /// Writes the scores of a row's samples in the place of their coefficients.
  template <typename Warp>
  C10_DEVICE void unpack_scores(const Pairs<T>& pairs, int64_t row, const Warp& warp) const {
    const int64_t place = pairs.place_of(row);
    const int64_t* samples = pairs.samples_of(row);
    warp.for_each(scores.data == nullptr ? 0 : pairs.num_samples, [&](int64_t k) {
      pairs.coefficients_of(row)[k] =
          samples[k] < 0 ? T(-INFINITY) : scores.get(place, k) + pairs.bias_of(samples[k]);
    });
  }

  /// A `row` of -1 gives zeros.
  template <typename Warp>
  C10_DEVICE void pack_coefficients(const Pairs<T>& pairs, int64_t place, int64_t row,
                                    const Warp& warp) const {
    const int64_t* samples = row < 0 ? nullptr : pairs.samples_of(row);
    warp.for_each(coefficients.columns, [&](int64_t k) {
      const bool used = row >= 0 && k < pairs.num_samples && samples[k] >= 0;
      coefficients.set(place, k, used ? pairs.coefficients_of(row)[k] : 0);
    });
  }
};

/// Fills the panels but for the scores. The items are the places. A row that does not count becomes zeros,
/// even if it holds a NaN.
template <typename T>
struct PackRows {
  static constexpr Owner kOwner = Owner::kWarp;
  Pairs<T> pairs;
  RowPanels<T> panels;
  RowScales<T> scales;

  template <typename Warp>
  C10_DEVICE void operator()(int64_t place, const Warp& warp) const {
    int64_t row = pairs.row_at(place);
    row = row >= 0 && pairs.counts(row) ? row : -1;
    const T scale = row < 0 ? 0 : scales(row);
    panels.inputs.fill_row(place, warp,
                           [&](int64_t q) { return row < 0 ? Quad<T>{} : pairs.input.quad(row, q) * scale; });
    panels.scales.fill_row(place, warp, [&](int64_t q) { return Quad<T>{{q == 0 ? scale : 0}}; });
    panels.pack_coefficients(pairs, place, row, warp);
  }
};

/// Gathers the vectors of some groups' samples. The items are the rows of `vectors`, `depth` for each group.
template <typename T>
struct PackVectors {
  static constexpr Owner kOwner = Owner::kWarp;
  Pairs<T> pairs;
  int64_t first_group;
  Table<T> vectors;

  template <typename Warp>
  C10_DEVICE void operator()(int64_t i, const Warp& warp) const {
    const int64_t k = i % pairs.depth();
    const int64_t group = first_group + i / pairs.depth();
    const int64_t c = k < pairs.num_samples ? pairs.samples[group * pairs.num_samples + k] : -1;
    const T factor = c >= 0 && pairs.cosine ? pairs.inverse_norm(c, warp) : 1;
    vectors.fill_row(i, warp,
                     [&](int64_t q) { return c < 0 ? Quad<T>{} : pairs.weight.quad(c, q) * factor; });
  }
};

/// The items are the rows.
template <typename T>
struct UnpackScores {
  static constexpr Owner kOwner = Owner::kWarp;
  Pairs<T> pairs;
  RowPanels<T> panels;

  template <typename Warp>
  C10_DEVICE void operator()(int64_t row, const Warp& warp) const {
    panels.unpack_scores(pairs, row, warp);
  }
};

}  // namespace sampled::cuda
