// The calls that apply the temperature and the input's unit length.
#pragma once

#include "core/dispatcher.h"

namespace sampled::ops {

/// input [N, D] times a scalar, and with `cosine` scaled to unit length. Autograd's own formulas for this
/// make nine temporaries of the input's size, and turn a NaN in an ignored row into a NaN gradient.
struct ScaleInputCall {
  static constexpr const char* kName = "sampled::_scale_input";
  using Result = Tensor;

  Tensor input;
  Tensor scalar;
  Tensor ignored;  ///< [N]: the rows that get no gradient and give none.
  bool cosine = false;
  std::string_view op;

  auto fields() { return std::tie(input, scalar, ignored, cosine, op); }
};

struct ScaleInputBackwardCall : ScaleInputCall {
  static constexpr const char* kName = "sampled::_scale_input_backward";
  /// The input's gradient, and each row's share of the scalar's.
  using Result = std::tuple<Tensor, Tensor>;

  Tensor grad;

  auto fields() { return std::tuple_cat(ScaleInputCall::fields(), std::tie(grad)); }
};

}  // namespace sampled::ops
