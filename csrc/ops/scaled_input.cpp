// The private op that applies the temperature and the input's unit length.
#include "core/calls/scaling.h"
#include "ops/autograd.h"

namespace sampled::ops {
namespace {

Tensor scale_meta(const ScaleInputCall& call) {
  return call.input.new_empty_symint(call.input.sym_sizes());
}

ScaleInputBackwardCall::Result scale_backward_meta(const ScaleInputBackwardCall& call) {
  return {scale_meta(call), call.input.new_empty_symint({call.input.sym_size(0)})};
}

struct ScaleInput : torch::autograd::Function<ScaleInput> {
  static Tensor forward(AutogradContext* ctx, const Tensor& /*input*/, const Tensor& /*scalar*/,
                        const ScaleInputCall& call) {
    save_call(ctx, call.op, ScaleInputBackwardCall{call});
    return dispatch_below_autograd(call);
  }

  static variable_list backward(AutogradContext* ctx, const variable_list& incoming) {
    return once_differentiable<ScaleInputBackwardCall>(ctx, incoming[0], 3, [](const auto& call) {
      const auto [grad_input, grad_scalar] = dispatch(call);
      return variable_list{grad_input, grad_scalar.sum()};
    });
  }
};

Tensor scale_autograd(const ScaleInputCall& call) {
  return ScaleInput::apply(call.input, call.scalar, call);
}

}  // namespace

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("_scale_input(Tensor input, Tensor scalar, Tensor ignored, bool cosine, str op) -> Tensor");
  m.def("_scale_input_backward(Tensor input, Tensor scalar, Tensor ignored, bool cosine, str op, Tensor grad) -> (Tensor grad_input, Tensor grad_scalar)");
}
// clang-format on

TORCH_LIBRARY_IMPL(sampled, Meta, m) {
  implement<ScaleInputCall, scale_meta>(m);
  implement<ScaleInputBackwardCall, scale_backward_meta>(m);
}

TORCH_LIBRARY_IMPL(sampled, Autograd, m) {
  implement<ScaleInputCall, scale_autograd>(m);
  m.impl(ScaleInputBackwardCall::kName, torch::autograd::autogradNotImplementedFallback());
}

}  // namespace sampled::ops
