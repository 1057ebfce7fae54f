// linear_cross_entropy: the public op, and the loss on a given draw.
#include <ATen/ops/constant_pad_nd.h>
#include <c10/core/AutogradState.h>
#include <c10/core/InferenceMode.h>
#include <sampled/linear_cross_entropy.h>

#include "backends/aten/support.h"
#include "core/calls/exact.h"
#include "ops/autograd.h"
#include "ops/routed/route.h"
#include "ops/sampling/draws.h"
#include "ops/weighting.h"

namespace sampled {
namespace ops {
namespace {

// A graph cannot branch on the size of a draw, so these two fall back on the exact loss themselves.

RoutedLossCall::Result routed_loss(const RoutedLossCall& call) {
  const aten::KernelScope scope;
  if (call.draw.slots.item<int64_t>() > 0) {
    return block_kernels(call.input).loss(call, call.draw.shaped(call.input.size(0)));
  }
  const auto [loss, row_weights, factors, gradients] = dispatch(FullLossCall{call});
  return {loss, row_weights, at::constant_pad_nd(factors, {0, routing::kFactors - factors.size(1)}),
          factors.new_empty({0})};
}

RoutedBackwardCall::Result routed_backward(const RoutedBackwardCall& call) {
  const aten::KernelScope scope;
  if (call.draw.slots.item<int64_t>() > 0) {
    return block_kernels(call.input).backward(call, call.draw.shaped(call.input.size(0)));
  }
  return dispatch(FullBackwardCall{call, call.spread, call.row_weights, call.factors.slice(1, 0, 3),
                                   call.grad, call.wanted});
}

RoutedLossCall::Result routed_loss_meta(const RoutedLossCall& call) {
  const c10::SymInt rows = call.input.sym_size(0);
  return {empty_loss(call), call.input.new_empty_symint({rows}, call.arithmetic()),
          call.input.new_empty_symint({rows, routing::kFactors}, call.arithmetic()),
          call.input.new_empty({0}, call.arithmetic())};
}

RoutedBackwardCall::Result routed_backward_meta(const RoutedBackwardCall& call) {
  const auto [input, weight, bias, classes] = empty_gradients(call, call.wanted);
  return {input, weight, bias};
}

struct RoutedLoss : torch::autograd::Function<RoutedLoss> {
  // The tensors before `call` repeat its own, so that autograd sees them.
  static variable_list forward(AutogradContext* ctx, const Tensor& /*input*/, const Tensor& /*weight*/,
                               const OptionalTensor& /*bias*/, const RoutedLossCall& call) {
    const auto [loss, row_weights, factors, scores] = dispatch_below_autograd(call);
    save_call(ctx, kRoutedName,
              RoutedBackwardCall{call, call.spread, call.draw, row_weights, factors, scores});
    ctx->mark_non_differentiable({row_weights, factors, scores});
    return {loss, row_weights, factors, scores};
  }

  static variable_list backward(AutogradContext* ctx, const variable_list& incoming) {
    const bool is_last = is_last_eager_pass(incoming[0]);
    return once_differentiable<RoutedBackwardCall>(ctx, incoming[0], 4, [&](RoutedBackwardCall& call) {
      call.wanted = wanted_gradients(ctx, call);
      call.is_last = is_last && !at::areAnyTensorSubclassLike({call.input, call.weight}) &&
                     call.draw.slots.item<int64_t>() > 0;
      if (call.is_last) {  // The scores are overwritten, so a pass that fails cannot be tried again.
        torch::autograd::impl::bump_version(call.scores);
      }
      Tensor input, weight, bias;
      const auto add = [&](const Tensor& grad) {
        call.into = grad;
        std::tie(input, std::ignore, bias) = routed_backward(call);
      };
      if (!call.is_last || !call.wanted[1] || !add_to_table_grad(add)) {
        std::tie(input, weight, bias) = call.is_last ? routed_backward(call) : dispatch(call);
      }
      return finish_gradients(call, call.wanted, {input, weight, bias}, {}, /*coalesced=*/true);
    });
  }
};

RoutedLossCall::Result routed_loss_autograd(const RoutedLossCall& call) {
  const variable_list results = RoutedLoss::apply(call.input, call.weight, call.bias, call);
  return {results[0], results[1], results[2], results[3]};
}

/// Whether a backward pass may follow. The first pass of a reentrant checkpoint records nothing either, but
/// unlike no_grad it turns forward-mode gradients off too. A graph could not tell the two apart when it runs.
bool is_training(bool traced) {
  return at::GradMode::is_enabled() || !(traced || c10::InferenceMode::is_enabled() ||
                                         c10::AutogradState::get_tls_state().get_fw_grad_mode());
}

Tensor draw_and_score(const Objective& objective, at::TensorList tensors,
                      std::optional<int64_t> num_samples) {
  const Tensor& weight = objective.weight;
  const bool traced = at::areAnyTensorSubclassLike({objective.input, weight});
  // A CUDA graph would replay one draw, and never look after the state.
  if (tensors.empty() || !is_training(traced) || weight.is_meta() ||
      (!traced && is_capturing(weight.device()))) {
    return std::get<0>(dispatch(FullLossCall{objective}));
  }
  RoutingState::check(tensors, weight);
  const RoutingState state(tensors);
  const int64_t blocks = state.num_blocks().guard_int(__FILE__, __LINE__);
  const int64_t size = state.block_size().guard_int(__FILE__, __LINE__);
  // The target's block and two draws are the least that tell blocks apart.
  const int64_t fixed = num_samples.has_value() ? std::max<int64_t>((*num_samples - 1) / size + 1, 3) : 0;
  if (fixed >= blocks || (fixed == 0 && !traced && is_too_small(objective, state))) {
    if (!traced) {
      report_exact(tensors);
    }
    return std::get<0>(dispatch(FullLossCall{objective}));
  }
  RouteCall route{objective, tensors, draw_seed(at::kCPU, std::nullopt), fixed,
                  !traced || fixed > 0 ? fixed : blocks / routing::kOneBlockIn};
  route.input = route.input.detach();
  route.weight = route.weight.detach();
  route.bias = route.bias.has_value() ? OptionalTensor(route.bias->detach()) : std::nullopt;
  RoutedLossCall call{objective, {}, /*may_keep=*/!traced};
  call.draw.fields() = dispatch(route);
  return !traced && call.draw.slots.item<int64_t>() == 0 ? std::get<0>(dispatch(FullLossCall{objective}))
                                                         : std::get<0>(dispatch(call));
}

Tensor linear_cross_entropy_op(const Tensor& input, const Tensor& weight, const OptionalTensor& bias,
                               const Tensor& target, at::TensorList state, std::string_view reduction,
                               int64_t ignore_index, double label_smoothing,
                               const OptionalTensor& class_weight, double temperature,
                               std::optional<double> softcap, double z_loss,
                               std::optional<int64_t> num_samples) {
  OpSettings settings = with_softmax(
      loss_settings(kRoutedName, reduction, ignore_index, false, std::nullopt, false, std::nullopt), softcap,
      label_smoothing, z_loss, class_weight);
  require(kRoutedName, temperature > 0 && std::isfinite(temperature), "temperature", "finite and above 0",
          temperature);
  require(kRoutedName, num_samples.value_or(1) >= 1, "num_samples", "None or at least 1",
          num_samples.value_or(1));
  TORCH_CHECK_VALUE(!target.is_floating_point(), kRoutedName, ": target must hold class ids, but it is ",
                    target.scalar_type(), ". Probabilities need every score, so use cross_entropy for them.");
  TORCH_CHECK_VALUE(input.dim() == 0 || target.sym_sizes() == input.sym_sizes().slice(0, input.dim() - 1),
                    kRoutedName, ": target must hold one class id for each row of the input ",
                    input.sym_sizes(), ", but its shape is ", target.sym_sizes(), ".");
  settings.temperature = temperature == 1 ? Tensor() : at::scalar_tensor(temperature, at::kDouble);
  const Flattened batch(kRoutedName, input, weight, or_undefined(bias), target, settings,
                        /*keeps_half=*/!has_fused_kernels(input));
  const Weighting weighting(kRoutedName, batch, target, settings);
  const std::vector rule = losses::to_numbers(losses::ImportanceSampled{{z_loss}});
  return weighting.finish(draw_and_score(weighting.objective(rule), state, num_samples));
}

std::vector<Tensor> state_op(const Tensor& weight, const std::optional<std::vector<Tensor>>& saved) {
  return RoutingState::make(weight, saved.value_or(std::vector<Tensor>()));
}

}  // namespace

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("linear_cross_entropy(Tensor input, Tensor weight, Tensor? bias, Tensor target, Tensor(a!)[] state, *, str reduction='mean', int ignore_index=-100, float label_smoothing=0.0, Tensor? class_weight=None, float temperature=1.0, float? softcap=None, float z_loss=0.0, int? num_samples=None) -> Tensor", &linear_cross_entropy_op);
  m.def("linear_cross_entropy_state(Tensor weight, Tensor[]? saved=None) -> Tensor[]", &state_op);

  m.def("_routing_report(Tensor[] state) -> (float share, float noise)", &RoutingState::report);
  m.def("_route(Tensor input, Tensor weight, Tensor? bias, bool cosine, Tensor target, int ignore_index, ScalarType product_type, Tensor? exclude, float softcap, Tensor(a!)[] state, Tensor seed, int fixed_slots, SymInt room) -> (Tensor members, Tensor blocks, Tensor corrections, Tensor slots)");
  m.def("_routed_loss(Tensor input, Tensor weight, Tensor? bias, bool cosine, Tensor target, int ignore_index, ScalarType product_type, Tensor? exclude, float softcap, float[] rule, Tensor? target_weight, Tensor? spread, int reduction, bool sparse, Tensor members, Tensor blocks, Tensor corrections, Tensor slots, bool may_keep) -> (Tensor loss, Tensor row_weights, Tensor factors, Tensor scores)");
  m.def("_routed_loss_backward(Tensor input, Tensor weight, Tensor? bias, bool cosine, Tensor target, int ignore_index, ScalarType product_type, Tensor? exclude, float softcap, Tensor? spread, Tensor members, Tensor blocks, Tensor corrections, Tensor slots, Tensor row_weights, Tensor factors, Tensor scores, Tensor grad, bool[3] wanted) -> (Tensor grad_input, Tensor grad_weight, Tensor grad_bias)");
}
// clang-format on

TORCH_LIBRARY_IMPL(sampled, CompositeExplicitAutograd, m) {
  implement<RoutedLossCall, routed_loss>(m);
  implement<RoutedBackwardCall, routed_backward>(m);
}

// The results of _route lie on two devices, which a Meta kernel cannot say. Python gives it a fake kernel.
TORCH_LIBRARY_IMPL(sampled, Meta, m) {
  implement<RoutedLossCall, routed_loss_meta>(m);
  implement<RoutedBackwardCall, routed_backward_meta>(m);
}

TORCH_LIBRARY_IMPL(sampled, Autograd, m) {
  implement<RoutedLossCall, routed_loss_autograd>(m);
  m.impl(RoutedBackwardCall::kName, torch::autograd::autogradNotImplementedFallback());
}

}  // namespace ops

std::vector<at::Tensor> linear_cross_entropy_state(const at::Tensor& weight, at::TensorList saved) {
  return ops::RoutingState::make(weight, saved);
}

at::Tensor linear_cross_entropy(const at::Tensor& input, const at::Tensor& weight, const at::Tensor& bias,
                                const at::Tensor& target, at::TensorList state,
                                const LinearCrossEntropyFuncOptions& options) {
  constexpr std::array kReductions{"none", "mean", "sum"};
  return ops::linear_cross_entropy_op(
      input, weight, ops::if_defined(bias), target, state, kReductions[options.reduction().index()],
      options.ignore_index(), options.label_smoothing(), ops::if_defined(options.class_weight()),
      options.temperature(), options.softcap(), options.z_loss(), options.num_samples());
}

}  // namespace sampled
