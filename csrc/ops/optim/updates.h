// One step of a lazy optimizer on one parameter. `grad` is dense or sparse; `step` counts from 1.
// The state is contiguous, and float64 for a float64 parameter and otherwise float32.
#pragma once

#include <ATen/core/Tensor.h>

namespace sampled::ops {

void lazy_adam_step(const at::Tensor& param, const at::Tensor& grad, const at::Tensor& exp_avg,
                    const at::Tensor& exp_avg_sq, int64_t step, double lr, double beta1, double beta2,
                    double eps, double weight_decay);

/// With `rowwise`, `sum` has one element for each index of the parameter's first dimension.
void lazy_adagrad_step(const at::Tensor& param, const at::Tensor& grad, const at::Tensor& sum, int64_t step,
                       double lr, double eps, double weight_decay, bool rowwise);

}  // namespace sampled::ops
