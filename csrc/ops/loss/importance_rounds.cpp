// ImportanceSampledLoss with `min_ess`. How much it scores depends on the data, so it cannot keep
// coefficients of a static size. It finds its gradients in the forward pass instead.
#include "ops/loss/importance_rounds.h"
#include "core/calls/loss.h"

#include <ATen/TensorSubclassLikeUtils.h>
#include <ATen/ops/arange.h>

#include "ops/autograd.h"
#include "ops/sampling/draws.h"
#include "ops/weighting.h"

namespace sampled::ops {
namespace {

constexpr const char* kRoundsOp = "ImportanceSampledLoss";

RoundsLossCall::Result rounds_meta(const RoundsLossCall& call) {
  TORCH_CHECK(!call.listed, "_growing_loss: the size of a sparse gradient depends on the data.");
  const Tensor& input = call.input;
  const auto like = [](bool wanted, const Tensor& tensor) {
    return empty_if(wanted, tensor.sym_sizes(), tensor);
  };
  return {call.reduction == at::Reduction::None ? input.new_empty_symint({input.sym_size(0)})
                                                : input.new_empty({}),
          input.new_empty({}),
          like(call.wanted[0], input),
          like(call.wanted[1], call.weight),
          like(call.wanted[2], call.bias.value_or(call.weight)),
          call.order.new_empty({0})};
}

struct Rounds : torch::autograd::Function<Rounds> {
  // The tensors before `call` repeat its own, so that autograd sees them.
  static variable_list forward(AutogradContext* ctx, const Tensor& /*input*/, const Tensor& /*weight*/,
                               const OptionalTensor& /*bias*/, const RoundsLossCall& call) {
    const auto [loss, samples, input, weight, bias, classes] = dispatch_below_autograd(call);
    save_call(ctx, kRoundsOp, call);
    keep_found(ctx, call.reduction == at::Reduction::None ? variable_list()
                                                          : variable_list{input, weight, bias, classes});
    ctx->mark_non_differentiable({samples, input, weight, bias, classes});
    return {loss, samples, input, weight, bias, classes};
  }

  static variable_list backward(AutogradContext* ctx, const variable_list& incoming) {
    return once_differentiable<RoundsLossCall>(ctx, incoming[0], 4, [&](RoundsLossCall& call) {
      call.wanted = wanted_gradients(ctx, call);
      variable_list found = take_found(ctx, *call.grad);
      if (found.empty()) {
        // The same draws run again: for a second pass, or because without a reduction each row's weight is
        // known only now.
        const auto [loss, samples, input, weight, bias, classes] = dispatch_below_autograd(call);
        found = {input, weight, bias, classes};
      }
      const Tensor classes = call.listed   ? found[3]
                             : call.sparse ? at::arange(call.weight.sym_size(0), found[3].options())
                                           : Tensor();
      return finish_gradients(call, call.wanted, {found[0], found[1], found[2]}, classes,
                              /*coalesced=*/!call.listed);
    });
  }
};

RoundsLossCall::Result rounds_autograd(RoundsLossCall& call) {
  const bool now = at::GradMode::is_enabled() && call.reduction != at::Reduction::None;
  const std::array needed = required_gradients(call);
  for (size_t i = 0; i < needed.size(); ++i) {
    call.wanted[i] |= now && needed[i];
  }
  // A graph needs a gradient of static size, also when it runs: there it lists every class.
  call.listed |= call.sparse && at::GradMode::is_enabled() && (needed[1] || needed[2]) &&
                 !at::isTensorSubclassLike(call.input);
  const variable_list results = Rounds::apply(call.input, call.weight, call.bias, call);
  return {results[0], results[1], results[2], results[3], results[4], results[5]};
}

std::tuple<Tensor, Tensor> importance_layer_op(
    const Tensor& input, const Tensor& weight, const OptionalTensor& bias, const Tensor& target,
    at::TensorList ranking, at::TensorList first, c10::SymInt num_samples, c10::SymInt groups, double min_ess,
    int64_t stream, std::optional<at::Generator> generator, std::string_view reduction, int64_t ignore_index,
    bool sparse, const OptionalTensor& temperature, bool cosine, const OptionalTensor& exclude,
    std::optional<double> softcap, double label_smoothing, double z_loss, const OptionalTensor& class_weight,
    const OptionalTensor& target_weight) {
  const Candidates drawn = first.empty() ? Candidates() : Candidates{first[0], first[1], first[2]};
  const OpSettings settings =
      loss_settings(kRoundsOp, reduction, ignore_index, sparse, temperature, cosine, exclude);
  return loss_in_rounds(
      input, weight, or_undefined(bias), target,
      {ranking, drawn, num_samples, groups, min_ess, stream, generator},
      with_softmax(settings, softcap, label_smoothing, z_loss, class_weight, target_weight));
}

}  // namespace

std::tuple<Tensor, Tensor> loss_in_rounds(const Tensor& input, const Tensor& weight, const Tensor& bias,
                                          const Tensor& target, const RoundsPlan& plan,
                                          const OpSettings& settings) {
  const Flattened batch(kRoundsOp, input, weight, bias, target, settings);
  const Weighting weighting(kRoundsOp, batch, target, settings);
  const std::vector rule = losses::to_numbers(losses::SampledSoftmax{{settings.z_loss}});
  RoundsLossCall call{weighting.objective(rule),
                      draw_seed(weight.device(), plan.generator),
                      plan.ranking[0],
                      plan.ranking[1],
                      plan.ranking[2],
                      plan.num_samples,
                      plan.groups,
                      plan.min_ess,
                      plan.stream};
  if (const Candidates& first = plan.first; first.samples.defined()) {
    call.samples = batch.samples(first.samples);
    call.sample_log_q =
        batch.constants("sample_log_q", first.sample_log_q, "samples", first.samples, *call.samples);
    call.target_log_q = batch.constants("target_log_q", first.target_log_q, "target", target, call.target);
  }
  const auto results = dispatch(call);
  return {weighting.finish(std::get<0>(results)), std::get<1>(results)};
}

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("_importance_layer(Tensor input, Tensor weight, Tensor? bias, Tensor target, Tensor[] ranking, Tensor[] first, SymInt num_samples, SymInt groups, float min_ess, int stream, *, Generator? generator, str reduction, int ignore_index, bool sparse, Tensor? temperature, bool cosine, Tensor? exclude, float? softcap, float label_smoothing, float z_loss, Tensor? class_weight, Tensor? target_weight) -> (Tensor, Tensor)", &importance_layer_op, {at::Tag::nondeterministic_seeded});
  m.def("_growing_loss(Tensor input, Tensor weight, Tensor? bias, bool cosine, Tensor target, int ignore_index, ScalarType product_type, Tensor? exclude, float softcap, float[] rule, Tensor? target_weight, Tensor? spread, int reduction, bool sparse, Tensor seed, Tensor masses, Tensor order, Tensor tails, SymInt num_samples, SymInt groups, float min_ess, int stream, Tensor? samples, Tensor? sample_log_q, Tensor? target_log_q, Tensor? grad, bool[3] wanted, bool listed) -> (Tensor loss, Tensor mean_samples, Tensor grad_input, Tensor grad_weight, Tensor grad_bias, Tensor classes)", {at::Tag::cudagraph_unsafe});
}
// clang-format on

TORCH_LIBRARY_IMPL(sampled, Meta, m) {
  implement<RoundsLossCall, rounds_meta>(m);
}

TORCH_LIBRARY_IMPL(sampled, Autograd, m) {
  implement<RoundsLossCall, rounds_autograd>(m);
}

}  // namespace sampled::ops
