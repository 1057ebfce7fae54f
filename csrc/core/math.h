#pragma once

#include <c10/macros/Macros.h>

#include <cmath>

namespace sampled {

/// The functions that let one formula serve scalars, vectors and tensors, all of which have the arithmetic
/// operators. This is the scalars' version; backends/cpu/kernels/vectors.h and core/tensor_math.h hold the
/// others.
template <typename V>
struct Math {
  C10_HOST_DEVICE static V of(double constant) { return static_cast<V>(constant); }
  C10_HOST_DEVICE static V where(bool condition, V chosen, V other) { return condition ? chosen : other; }
  C10_HOST_DEVICE static V abs(V x) { return std::fabs(x); }
  C10_HOST_DEVICE static V exp(V x) { return std::exp(x); }
  C10_HOST_DEVICE static V log(V x) { return std::log(x); }
  C10_HOST_DEVICE static V log1p(V x) { return std::log1p(x); }
  /// log1p for x in [0, 1].
  C10_HOST_DEVICE static V small_log1p(V x) { return std::log1p(x); }
  C10_HOST_DEVICE static V tanh(V x) { return std::tanh(x); }
};

/// The value of a function, and its derivative.
template <typename V>
struct Sloped {
  V value;
  V slope;
};

}  // namespace sampled
