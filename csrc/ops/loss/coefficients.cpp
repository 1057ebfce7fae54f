// The private ops that pass coefficients from the forward to the backward pass: their schemas, Meta kernels
// and autograd.
#include <ATen/TensorSubclassLikeUtils.h>

#include <span>

#include "core/calls/loss.h"
#include "ops/arguments.h"
#include "ops/autograd.h"
#include "ops/optim/deferral.h"

namespace sampled::ops {
namespace {

SampledLossCall::Result sampled_loss_meta(const SampledLossCall& call) {
  const Tensor& input = call.input;
  const c10::SymInt rows = input.sym_size(0);
  return {
      empty_loss(call), input.new_empty_symint({rows}),
      input.new_empty_symint(call.samples.sym_sizes(), at::kLong),
      input.new_empty_symint({rows, coefficient_width(call.samples.sym_size(1) + call.target.sym_size(1))}),
      call.input_gradient ? input.new_empty_symint(input.sym_sizes()) : input.new_empty({0})};
}

SampledBackwardCall::Result sampled_backward_meta(const SampledBackwardCall& call) {
  return empty_gradients(call, call.wanted, call.gradient_layout(),
                         call.slots.sym_numel() + call.target.sym_numel());
}

Tensor sampled_scores_meta(const SampledScoresCall& call) {
  return call.input.new_empty_symint({call.input.sym_size(0), call.samples.sym_size(1)});
}

Tensor sum_samples_meta(const SumSamplesCall& call) {
  return call.input.new_empty_symint(call.input.sym_sizes());
}

/// On the CPU. Tensor::any would take a twentieth of a tiny step.
bool any_row_counts(const Tensor& row_weights) {
  const std::span bytes(static_cast<const char*>(row_weights.const_data_ptr()), row_weights.nbytes());
  return std::ranges::any_of(bytes, [](char byte) { return byte != 0; });
}

GradientLayout sparse_layout(const SampledBackwardCall& call) {
  if (at::areAnyTensorSubclassLike({call.grad, call.coefficients})) {
    return GradientLayout::kPadded;
  }
  // Padding repeats a class that occurs, so there must be one.
  const auto occurs = [&] {
    return any_row_counts(call.row_weights.contiguous()) &&
           (call.target.size(1) > 0 || call.slots.ge(0).any().item<bool>());
  };
  return pads_cheaply(call, call.slots) && (!call.input.is_cpu() || occurs()) ? GradientLayout::kPadded
                                                                              : GradientLayout::kSparse;
}

variable_list scatter(AutogradContext* ctx, SampledBackwardCall& call) {
  const bool sparse = ctx->saved_data["sparse"].toBool();
  const GradientLayout layout = sparse ? sparse_layout(call) : GradientLayout::kDense;
  call.layout = static_cast<int64_t>(layout);
  const auto [input, weight, bias, classes] = dispatch(call);
  return finish_gradients(call, call.wanted, {input, weight, bias}, sparse ? classes : Tensor(),
                          /*coalesced=*/layout == GradientLayout::kSparse);
}

// The tensors before `call` repeat its own, so that autograd sees them.

struct SampledLoss : torch::autograd::Function<SampledLoss> {
  static variable_list forward(AutogradContext* ctx, const Tensor& /*input*/, const Tensor& /*weight*/,
                               const OptionalTensor& /*bias*/, const OptionalTensor& /*log_z*/,
                               const SampledLossCall& call) {
    const auto [loss, row_weights, slots, coefficients, row_gradients] = dispatch_below_autograd(call);
    save_call(ctx, losses::name_of(losses::from_numbers(call.rule)),
              SampledBackwardCall{call, row_weights, slots, coefficients, row_gradients});
    ctx->saved_data["sparse"] = call.sparse;
    ctx->saved_data["has_log_z"] = call.log_z.has_value();
    ctx->mark_non_differentiable({row_weights, slots, coefficients, row_gradients});
    return {loss, row_weights, slots, coefficients, row_gradients};
  }

  static variable_list backward(AutogradContext* ctx, const variable_list& incoming) {
    return once_differentiable<SampledBackwardCall>(ctx, incoming[0], 5, [&](SampledBackwardCall& call) {
      call.wanted = wanted_gradients(ctx, call);
      variable_list gradients = ctx->saved_data["sparse"].toBool() ? try_to_defer(call) : variable_list();
      if (gradients.empty()) {
        gradients = scatter(ctx, call);
      }
      // Autograd does not count an absent bias.
      if (ctx->saved_data["has_log_z"].toBool() && ctx->needs_input_grad(call.bias.has_value() ? 3 : 2)) {
        // log_z lowers all logits of a row alike.
        const Tensor scales = call.row_weights.mul(call.grad).masked_fill(call.row_weights.eq(0), 0);
        gradients.push_back(call.coefficients.sum(1).mul(scales).neg());
      }
      return gradients;
    });
  }
};

SampledLossCall::Result sampled_loss_autograd(SampledLossCall& call) {
  call.input_gradient |= at::GradMode::is_enabled() && call.input.requires_grad();
  const variable_list results = SampledLoss::apply(call.input, call.weight, call.bias, call.log_z, call);
  return {results[0], results[1], results[2], results[3], results[4]};
}

struct SampledScores : torch::autograd::Function<SampledScores> {
  static Tensor forward(AutogradContext* ctx, const Tensor& /*input*/, const Tensor& /*weight*/,
                        const OptionalTensor& /*bias*/, const SampledScoresCall& call) {
    save_call(ctx, "sampled_scores", SampledBackwardCall{call, /*row_weights=*/{}, call.samples});
    ctx->saved_data["sparse"] = call.sparse;
    return dispatch_below_autograd(call);
  }

  /// The incoming gradient takes the place of a loss's coefficients.
  static variable_list backward(AutogradContext* ctx, const variable_list& incoming) {
    return once_differentiable<SampledBackwardCall>(ctx, incoming[0], 4, [&](SampledBackwardCall& call) {
      const auto [input, weight, bias] = wanted_gradients(ctx, call);
      call.wanted = {false, weight, bias};
      call.coefficients = std::exchange(call.grad, call.input.new_ones({}));
      call.row_weights = call.input.new_ones_symint({call.input.sym_size(0)});
      call.row_gradients = call.input.new_empty({0});
      const Tensor grad_input =
          input ? dispatch(SumSamplesCall{call, call.slots, call.coefficients}) : Tensor();
      variable_list gradients = scatter(ctx, call);
      gradients[0] = grad_input;
      return gradients;
    });
  }
};

Tensor sampled_scores_autograd(const SampledScoresCall& call) {
  return SampledScores::apply(call.input, call.weight, call.bias, call);
}

}  // namespace

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("_sampled_loss(Tensor input, Tensor weight, Tensor? bias, bool cosine, Tensor target, int ignore_index, ScalarType product_type, Tensor? exclude, float softcap, float[] rule, Tensor? target_weight, Tensor? spread, int reduction, bool sparse, Tensor samples, Tensor? sample_log_q, Tensor? target_log_q, Tensor? log_z, bool remove_hits, bool input_gradient) -> (Tensor loss, Tensor row_weights, Tensor slots, Tensor coefficients, Tensor row_gradients)");
  m.def("_sampled_backward(Tensor input, Tensor weight, Tensor? bias, bool cosine, Tensor target, int ignore_index, ScalarType product_type, Tensor row_weights, Tensor slots, Tensor coefficients, Tensor row_gradients, Tensor grad, int layout, bool[3] wanted) -> (Tensor grad_input, Tensor grad_weight, Tensor grad_bias, Tensor classes)");
  m.def("_sampled_scores(Tensor input, Tensor weight, Tensor? bias, bool cosine, Tensor target, int ignore_index, ScalarType product_type, Tensor samples, bool sparse) -> Tensor");
  m.def("_sum_samples(Tensor input, Tensor weight, Tensor? bias, bool cosine, Tensor target, int ignore_index, ScalarType product_type, Tensor samples, Tensor coefficients) -> Tensor");
}
// clang-format on

TORCH_LIBRARY_IMPL(sampled, Meta, m) {
  implement<SampledLossCall, sampled_loss_meta>(m);
  implement<SampledBackwardCall, sampled_backward_meta>(m);
  implement<SampledScoresCall, sampled_scores_meta>(m);
  implement<SumSamplesCall, sum_samples_meta>(m);
}

TORCH_LIBRARY_IMPL(sampled, Autograd, m) {
  implement<SampledLossCall, sampled_loss_autograd>(m);
  implement<SampledScoresCall, sampled_scores_autograd>(m);
  m.impl(SampledBackwardCall::kName, torch::autograd::autogradNotImplementedFallback());
  m.impl(SumSamplesCall::kName, torch::autograd::autogradNotImplementedFallback());
}

}  // namespace sampled::ops
