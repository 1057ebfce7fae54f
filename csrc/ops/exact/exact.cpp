// The exact loss, and the best classes.
#include <ATen/TensorSubclassLikeUtils.h>
#include <ATen/ops/arange.h>
#include <sampled/exact.h>

#include "backends/cpu/tensors.h"
#include "core/budget.h"
#include "core/calls/exact.h"
#include "ops/autograd.h"
#include "ops/weighting.h"

namespace sampled {
namespace ops {
namespace {

FullBackwardCall::Result dense_gradients(const Operands& call, std::array<bool, 3> wanted) {
  const auto [input, weight, bias, classes] = empty_gradients(call, wanted);
  return {input, weight, bias};
}

FullLossCall::Result full_loss_meta(const FullLossCall& call) {
  const c10::SymInt rows = call.input.sym_size(0);
  const auto [input, weight, bias] = dense_gradients(call, call.wanted);
  return {empty_loss(call), call.input.new_empty_symint({rows}, call.arithmetic()),
          call.input.new_empty_symint({rows, call.target.sym_size(1) + 2}, call.arithmetic()),
          call.wanted == std::array<bool, 3>{} ? variable_list() : variable_list{input, weight, bias}};
}

FullBackwardCall::Result full_backward_meta(const FullBackwardCall& call) {
  return dense_gradients(call, call.wanted);
}

TopkCall::Result topk_meta(const TopkCall& call) {
  const std::array shape{call.input.sym_size(0), call.k};
  return {call.input.new_empty_symint(shape), call.input.new_empty_symint(shape, at::kLong)};
}

struct FullCrossEntropy : torch::autograd::Function<FullCrossEntropy> {
  // The tensors before `call` repeat its own, so that autograd sees them.
  static variable_list forward(AutogradContext* ctx, const Tensor& /*input*/, const Tensor& /*weight*/,
                               const OptionalTensor& /*bias*/, const FullLossCall& call) {
    const auto [loss, row_weights, factors, gradients] = dispatch_below_autograd(call);
    keep_found(ctx, gradients);
    save_call(ctx, "full_cross_entropy", FullBackwardCall{call, call.spread, row_weights, factors});
    ctx->saved_data["sparse"] = call.sparse;
    variable_list results{row_weights, factors};
    results.insert(results.end(), gradients.begin(), gradients.end());
    ctx->mark_non_differentiable(results);
    results.insert(results.begin(), loss);
    return results;
  }

  static variable_list backward(AutogradContext* ctx, const variable_list& incoming) {
    return once_differentiable<FullBackwardCall>(ctx, incoming[0], 4, [&](FullBackwardCall& call) {
      call.wanted = wanted_gradients(ctx, call);
      variable_list found = take_found(ctx, incoming[0], [&](const Tensor& grad) {
        call.grad = grad;
        const auto [input, weight, bias] = dispatch(call);
        return variable_list{input, weight, bias};
      });
      if (has_fused_kernels(found[1]) && !at::isTensorSubclassLike(found[1]) && call.wanted[1]) {
        found[1] = cpu::as_array(found[1], call.weight.scalar_type());  // Autograd would cast to fresh pages.
      }
      const Tensor classes = ctx->saved_data["sparse"].toBool()
                                 ? at::arange(call.weight.sym_size(0), call.target.options().dtype(at::kLong))
                                 : Tensor();
      return finish_gradients(call, call.wanted, {found[0], found[1], found[2]}, classes, /*coalesced=*/true);
    });
  }
};

FullLossCall::Result full_loss_autograd(FullLossCall& call) {
  // The CPU's kernel may decline, which a graph could not allow for.
  if (at::GradMode::is_enabled() && call.has_early_gradients() &&
      !(has_fused_kernels(call.input) && at::areAnyTensorSubclassLike({call.input, call.weight}))) {
    call.wanted = required_gradients(call);
  }
  const variable_list results = FullCrossEntropy::apply(call.input, call.weight, call.bias, call);
  return {results[0], results[1], results[2], variable_list(results.begin() + 3, results.end())};
}

Tensor cross_entropy_op(const Tensor& input, const Tensor& weight, const OptionalTensor& bias,
                        const Tensor& target, std::string_view reduction, int64_t ignore_index, bool sparse,
                        const OptionalTensor& temperature, bool cosine, const OptionalTensor& exclude,
                        std::optional<double> softcap, double label_smoothing, double z_loss,
                        const OptionalTensor& class_weight, const OptionalTensor& target_weight) {
  const OpSettings settings = with_softmax(
      loss_settings("full_cross_entropy", reduction, ignore_index, sparse, temperature, cosine, exclude),
      softcap, label_smoothing, z_loss, class_weight, target_weight);
  return full_cross_entropy(input, weight, or_undefined(bias), target,
                            options_of<FullCrossEntropyFuncOptions>(settings));
}

TopkCall::Result top_classes(const Tensor& input, const Tensor& weight, const Tensor& bias,
                             const c10::SymInt& k, bool log_softmax, const OpSettings& settings) {
  const at::NoGradGuard guard;
  const Flattened batch("topk", input, weight, bias, std::nullopt, settings);
  TORCH_CHECK(k >= 0 && k <= weight.sym_size(0), "topk: k must be between 0 and the number of classes, ",
              weight.sym_size(0), ", but it is ", k, ".");
  const auto [scores, classes] = dispatch(TopkCall{batch.scoring(), k, log_softmax});
  return {batch.unflatten(scores), batch.unflatten(classes)};
}

TopkCall::Result topk_op(const Tensor& input, const Tensor& weight, const OptionalTensor& bias, c10::SymInt k,
                         bool log_softmax, const OptionalTensor& temperature, bool cosine,
                         const OptionalTensor& exclude, std::optional<double> softcap) {
  return top_classes(input, weight, or_undefined(bias), k, log_softmax,
                     with_softmax(score_settings(temperature, cosine, exclude), softcap));
}

}  // namespace

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("full_cross_entropy(Tensor input, Tensor weight, Tensor? bias, Tensor target, *, str reduction='mean', int ignore_index=-100, bool sparse=False, Tensor? temperature=None, bool cosine=False, Tensor? exclude=None, float? softcap=None, float label_smoothing=0.0, float z_loss=0.0, Tensor? class_weight=None, Tensor? target_weight=None) -> Tensor", &cross_entropy_op);
  m.def("topk(Tensor input, Tensor weight, Tensor? bias, SymInt k, *, bool log_softmax=False, Tensor? temperature=None, bool cosine=False, Tensor? exclude=None, float? softcap=None) -> (Tensor scores, Tensor classes)", &topk_op);

  m.def("_full_cross_entropy(Tensor input, Tensor weight, Tensor? bias, bool cosine, Tensor target, int ignore_index, ScalarType product_type, Tensor? exclude, float softcap, float[] rule, Tensor? target_weight, Tensor? spread, int reduction, bool sparse, bool[3] wanted) -> (Tensor loss, Tensor row_weights, Tensor factors, Tensor[] gradients)");
  m.def("_full_cross_entropy_backward(Tensor input, Tensor weight, Tensor? bias, bool cosine, Tensor target, int ignore_index, ScalarType product_type, Tensor? exclude, float softcap, Tensor? spread, Tensor row_weights, Tensor factors, Tensor grad, bool[3] wanted) -> (Tensor grad_input, Tensor grad_weight, Tensor grad_bias)");
  m.def("_topk(Tensor input, Tensor weight, Tensor? bias, bool cosine, Tensor target, int ignore_index, ScalarType product_type, Tensor? exclude, float softcap, SymInt k, bool log_softmax) -> (Tensor, Tensor)");
}
// clang-format on

TORCH_LIBRARY_IMPL(sampled, Meta, m) {
  implement<FullLossCall, full_loss_meta>(m);
  implement<FullBackwardCall, full_backward_meta>(m);
  implement<TopkCall, topk_meta>(m);
}

TORCH_LIBRARY_IMPL(sampled, Autograd, m) {
  implement<FullLossCall, full_loss_autograd>(m);
  m.impl(FullBackwardCall::kName, torch::autograd::autogradNotImplementedFallback());
}

}  // namespace ops

using at::Tensor;

Tensor full_cross_entropy(const Tensor& input, const Tensor& weight, const Tensor& bias, const Tensor& target,
                          const FullCrossEntropyFuncOptions& options) {
  const ops::Flattened batch("full_cross_entropy", input, weight, bias, target, op_settings(options),
                             /*keeps_half=*/input.defined() && !has_fused_kernels(input));
  const ops::Weighting weighting("full_cross_entropy", batch, target, op_settings(options));
  const std::vector rule = losses::to_numbers(losses::ImportanceSampled{{options.z_loss()}});
  return weighting.finish(std::get<0>(ops::dispatch(ops::FullLossCall{weighting.objective(rule)})));
}

std::tuple<Tensor, Tensor> topk(const Tensor& input, const Tensor& weight, const Tensor& bias, int64_t k,
                                const TopkFuncOptions& options) {
  return ops::top_classes(input, weight, bias, k, options.log_softmax(), op_settings(options));
}

}  // namespace sampled
