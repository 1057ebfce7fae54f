// ImportanceSampledLoss with `min_ess`. How much it scores depends on the data, so it cannot keep
// coefficients of a static size. It finds its gradients in the forward pass instead.
#include "ops/loss/importance_rounds.h"
#include "core/calls/loss.h"

#include <ATen/TensorSubclassLikeUtils.h>
#include <ATen/ops/arange.h>

#include "ops/loss/early_gradients.h"
#include "ops/sampling/draws.h"
#include "ops/weighting.h"

namespace sampled::ops {
namespace {

constexpr const char* kRoundsOp = "ImportanceSampledLoss";

RoundsLossCall::Result rounds_meta(const RoundsLossCall& call) {
  return std::tuple_cat(
      std::tuple(empty_loss(call), call.input.new_empty({})),
      empty_gradients(call, call.wanted, call.listed ? GradientLayout::kSparse : GradientLayout::kDense));
}

struct Rounds {
  using Call = RoundsLossCall;
  static constexpr bool kOwnResultIsGradient = false;

  static const char* name(const Call& /*call*/) { return kRoundsOp; }

  static variable_list gradients(const Call& call, const variable_list& found) {
    const Tensor classes = call.listed   ? found[4]
                           : call.sparse ? at::arange(call.weight.sym_size(0), found[4].options())
                                         : Tensor();
    return finish_gradients(call, call.wanted, {found[1], found[2], found[3]}, classes,
                            /*coalesced=*/!call.listed);
  }
};

RoundsLossCall::Result rounds_autograd(RoundsLossCall& call) {
  const std::array needed = required_gradients(call);
  // A graph needs a gradient of static size, also when it runs: there it lists every class.
  call.listed |= call.sparse && at::GradMode::is_enabled() && (needed[1] || needed[2]) &&
                 !at::isTensorSubclassLike(call.input);
  return EarlyGradients<Rounds>::call_with_autograd(call, std::nullopt);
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
  const Weighting weighting(kRoundsOp, batch, target, settings, plan.groups);
  const std::vector rule = losses::to_numbers(losses::SampledSoftmax{{settings.z_loss}});
  RoundsLossCall call{weighting.objective(rule),
                      draw_seed(plan.ranking[0].device(), plan.generator),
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
    call.target_log_q = weighting.for_kernel(
        batch.constants("target_log_q", first.target_log_q, "target", target, batch.scoring().target));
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
