#pragma once

#include <sampled/options.h>
#include <sampled/sampling.h>

namespace sampled::ops {

/// How ImportanceSampledLoss draws.
struct RoundsPlan {
  at::TensorList ranking;  ///< The sampler's tiling_tables.
  Candidates first;        ///< The draw of a conditional sampler, and otherwise undefined.
  c10::SymInt num_samples;
  c10::SymInt groups;
  double min_ess = 0;
  int64_t stream = 0;
  std::optional<at::Generator> generator;
};

/// The loss of RoundsLossCall, and the mean number of classes that a row scored. It is also the op
/// sampled::_importance_layer.
std::tuple<at::Tensor, at::Tensor> loss_in_rounds(const at::Tensor& input, const at::Tensor& weight,
                                                  const at::Tensor& bias, const at::Tensor& target,
                                                  const RoundsPlan& plan, const detail::OpSettings& settings);

}  // namespace sampled::ops
