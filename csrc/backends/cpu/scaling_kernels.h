// Kernels that multiply each row of an array by a factor.
#pragma once

#include "backends/cpu/dispatch.h"

namespace sampled::cpu {

/// to[i] = from[i] * scales[i], for rows of `columns` elements.
SAMPLED_DECLARE_KERNEL(template <typename T>
                       void scale_rows(const T* from, const T* scales, int64_t rows, int64_t columns, T* to))

/// input [rows, columns] times a scalar, and with `cosine` scaled to unit length.
template <typename T>
struct ScaledInput {
  const T* input;
  int64_t rows;
  int64_t columns;
  T scalar;
  bool cosine;
};

SAMPLED_DECLARE_KERNEL(template <typename T> void apply_scale(const ScaledInput<T>& scaled, T* result))

/// Fills the input's gradient, and each row's share of the scalar's. Both are 0 in an ignored row.
SAMPLED_DECLARE_KERNEL(template <typename T> void scale_gradient(const ScaledInput<T>& scaled, const T* grad,
                                                                 const bool* ignored, T* grad_input,
                                                                 T* grad_scalar))

}  // namespace sampled::cpu
