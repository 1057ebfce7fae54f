// The temperature and the input's unit length, in plain ATen.
#include <ATen/ops/linalg_vector_norm.h>

#include "backends/aten/support.h"
#include "core/calls/scaling.h"

namespace sampled::aten {
namespace {

Tensor norms_of(const ops::ScaleInputCall& call) {
  return call.cosine ? at::linalg_vector_norm(call.input, 2, 1, /*keepdim=*/true)
                     : call.input.new_ones({1, 1});
}

Tensor scale_input(const ops::ScaleInputCall& call) {
  const KernelScope scope;
  return call.input.mul(call.scalar.div(norms_of(call).clamp_min_(kSmallestNorm))).contiguous();
}

ops::ScaleInputBackwardCall::Result scale_input_backward(const ops::ScaleInputBackwardCall& call) {
  const KernelScope scope;
  const Tensor norms = norms_of(call);
  const Tensor unit = norms.clamp_min(kSmallestNorm).reciprocal_();
  Tensor result = call.grad.mul(call.input).contiguous();
  const Tensor along = result.sum(1, /*keepdim=*/true).mul_(unit);
  result.copy_(call.grad);
  if (call.cosine) {
    result.addcmul_(call.input, along.mul(unit), -1);
  }
  return {
      result.mul_(unit.mul(call.scalar)).masked_fill_(call.ignored.unsqueeze(1) | norms.le(kSmallestNorm), 0),
      along.squeeze(1).masked_fill(call.ignored, 0)};
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CompositeExplicitAutograd, m) {
  ops::implement<ops::ScaleInputCall, scale_input>(m);
  ops::implement<ops::ScaleInputBackwardCall, scale_input_backward>(m);
}

}  // namespace sampled::aten
