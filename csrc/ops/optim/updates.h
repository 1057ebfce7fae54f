#pragma once

#include <ATen/core/Tensor.h>

#include <optional>

namespace sampled::ops {

/// One step of a lazy optimizer on a parameter of any shape, whose `grad` is dense or sparse. UpdateCall
/// describes the other arguments. A row is an index of the parameter's first dimension.
void lazy_step(const at::Tensor& param, const at::Tensor& grad, const at::Tensor& first,
               const std::optional<at::Tensor>& second, int64_t step, double lr, double eps,
               double weight_decay, double beta1, double beta2, bool rowwise);

}  // namespace sampled::ops
