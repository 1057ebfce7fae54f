// What every device's kernels agree on about scores and their gradients.
#pragma once

#include <cstdint>

#include "core/math.h"

namespace sampled {

/// The `layout` argument of the op _sampled_backward.
enum class GradientLayout : std::uint8_t {
  kDense,
  kSparse,  ///< One row for each class that occurs, in order.
  kPadded,  ///< Sparse with one row for each sample and target, as a compiled graph needs. Spare rows are 0.
};

/// A row of a loss's coefficients holds the derivative of the row's loss by the score of each slot, then of
/// each target, then zeros. The width is an odd number of cache lines: vectors never cross its end, and rows
/// do not evict each other.
template <typename Int>
Int coefficient_width(const Int& samples_and_targets) {
  return (samples_and_targets + 15) / 32 * 32 + 16;
}

/// The floor of a norm in F.normalize. A vector this short has no direction, so it gets no gradient through
/// its unit length.
inline constexpr double kSmallestNorm = 1e-12;

/// cap x tanh(score / cap). A score of -infinity marks a class that is left out, so it stays.
template <typename V>
C10_HOST_DEVICE C10_ALWAYS_INLINE Sloped<V> soft_capped(const V& score, double cap) {
  using M = Math<V>;
  const V unit = M::tanh(score / M::of(cap));
  return {M::where(score == M::of(-INFINITY), score, unit * M::of(cap)), M::of(1) - unit * unit};
}

}  // namespace sampled
