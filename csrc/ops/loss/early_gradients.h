// Autograd for a loss that keeps no scores, and finds its gradients in the forward pass instead.
#pragma once

#include "ops/autograd.h"

namespace sampled::ops {

/// Loss::Call has the fields `grad` and `wanted`, and its results are the loss, one of its own, and those of
/// _sampled_backward. Loss::gradients(call, results) gives autograd's from all but the first.
template <typename Loss>
struct EarlyGradients : torch::autograd::Function<EarlyGradients<Loss>> {
  using Call = typename Loss::Call;

  // The tensors before `call` repeat its own, so that autograd sees them.
  static variable_list forward(AutogradContext* ctx, const Tensor& /*input*/, const Tensor& /*weight*/,
                               const OptionalTensor& /*bias*/, const OptionalTensor& /*log_z*/,
                               const Call& call) {
    const variable_list results = run(call);
    const variable_list others(results.begin() + 1, results.end());
    save_call(ctx, Loss::name(call), call);
    keep_found(ctx, call.has_early_gradients() ? others : variable_list());
    ctx->mark_non_differentiable(others);
    return results;
  }

  static variable_list backward(AutogradContext* ctx, const variable_list& incoming) {
    return once_differentiable<Call>(ctx, incoming[0], 5, [&](Call& call) {
      call.wanted = wanted_gradients(ctx, call);
      const auto find = [&](const Tensor& grad) {
        call.grad = grad;
        const variable_list results = run(call);
        return variable_list(results.begin() + 1, results.end());
      };
      return Loss::gradients(call, take_found(ctx, incoming[0], find, Loss::kOwnResultIsGradient ? 0 : 1));
    });
  }

  static typename Call::Result call_with_autograd(Call& call, const OptionalTensor& log_z) {
    const std::array needed = required_gradients(call);
    for (size_t i = 0; i < needed.size(); ++i) {
      call.wanted[i] |= at::GradMode::is_enabled() && call.has_early_gradients() && needed[i];
    }
    const variable_list results = EarlyGradients::apply(call.input, call.weight, call.bias, log_z, call);
    return {results[0], results[1], results[2], results[3], results[4], results[5]};
  }

 private:
  static variable_list run(const Call& call) {
    return std::apply([](const auto&... results) { return variable_list{results...}; },
                      dispatch_below_autograd(call));
  }
};

}  // namespace sampled::ops
