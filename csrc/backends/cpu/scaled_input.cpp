// The temperature and the input's unit length, on the CPU. Plain ATen takes 3 to 5 times as long, which adds
// 4 to 32% to a loss with cosine scores.
#include "backends/cpu/batch.h"
#include "backends/cpu/scaling_kernels.h"
#include "core/calls/scaling.h"

namespace sampled::cpu {
namespace {

using at::Tensor;

template <typename T>
ScaledInput<T> as_scaled(const ops::ScaleInputCall& call, const Tensor& rows) {
  return {rows.const_data_ptr<T>(), rows.size(0), rows.size(1), call.scalar.item<T>(), call.cosine};
}

Tensor scale_input(const ops::ScaleInputCall& call) {
  const Tensor rows = as_array(call.input, call.input.scalar_type());
  Tensor result = empty_pooled(rows.sizes(), rows.scalar_type());
  with_precision(rows, [&]<typename T>(T /*type*/) {
    SAMPLED_KERNEL(apply_scale<T>)(as_scaled<T>(call, rows), result.data_ptr<T>());
  });
  return result;
}

ops::ScaleInputBackwardCall::Result scale_input_backward(const ops::ScaleInputBackwardCall& call) {
  const Tensor rows = as_array(call.input, call.input.scalar_type());
  const Tensor incoming = as_array(call.grad, rows.scalar_type());
  const Tensor flags = as_array(call.ignored, at::kBool);
  const Tensor grad_input = empty_pooled(rows.sizes(), rows.scalar_type());
  const Tensor grad_scalar = empty_pooled({rows.size(0)}, rows.scalar_type());
  with_precision(rows, [&]<typename T>(T /*type*/) {
    SAMPLED_KERNEL(scale_gradient<T>)(as_scaled<T>(call, rows), incoming.const_data_ptr<T>(),
                                      flags.const_data_ptr<bool>(), grad_input.data_ptr<T>(),
                                      grad_scalar.data_ptr<T>());
  });
  return {grad_input, grad_scalar};
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CPU, m) {
  ops::implement<ops::ScaleInputCall, scale_input>(m);
  ops::implement<ops::ScaleInputBackwardCall, scale_input_backward>(m);
}

}  // namespace sampled::cpu
