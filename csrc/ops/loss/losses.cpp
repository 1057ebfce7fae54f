// The public sampled losses: each chooses a rule, checks and flattens its arguments, and calls a private op.
#include <sampled/losses.h>

#include "core/budget.h"
#include "core/calls/loss.h"
#include "core/tensor_checks.h"
#include "ops/sampling/draws.h"
#include "ops/weighting.h"

namespace sampled {
namespace ops {
namespace {

OptionalTensor log_z_by_row(const Flattened& batch, const Tensor& log_z) {
  if (!log_z.defined()) {
    return std::nullopt;
  }
  const Tensor& input = batch.scoring().input;
  check_floating("nce_loss", "log_z", log_z, log_z.is_cpu() && log_z.dim() == 0 ? at::kCPU : input.device());
  const bool by_row = log_z.sym_sizes() == batch.leading();
  TORCH_CHECK(by_row || log_z.sym_numel() == 1,
              "nce_loss: log_z must be a scalar or have the input's leading shape, ", batch.leading(),
              ", but its shape is ", log_z.sym_sizes(), ".");
  return to_match(input, batch.scoring().arithmetic(), log_z)
      .reshape_symint({by_row ? input.sym_size(0) : 1})
      .expand_symint({input.sym_size(0)});
}

/// Whether the loss goes block by block: for groups that multiply on other devices, and on the
/// CPU for scores too large to keep. Either way is right, so symbolic sizes are never guarded.
bool goes_in_blocks(const SampledObjective& call) {
  const c10::SymInt rows = call.input.sym_size(0);
  if (has_fused_kernels(call.input)) {
    const c10::SymInt bytes =
        rows * call.samples.sym_size(1) * static_cast<int64_t>(c10::elementSize(call.arithmetic()));
    return TORCH_STATICALLY_KNOWN_TRUE(bytes.sym_gt(cpu_kept_bytes.load())) &&
           TORCH_STATICALLY_KNOWN_TRUE(rows.sym_ge(call.samples.sym_size(0) * Grouping::kFewestMultiplied));
  }
  return !TORCH_STATICALLY_KNOWN_TRUE(rows.sym_eq(call.samples.sym_size(0))) &&
         !TORCH_STATICALLY_KNOWN_TRUE(rows.sym_lt(call.samples.sym_size(0) * Grouping::kFewestMultiplied));
}

/// `own_hits` is whether each target drops the samples that equal it, unless the settings say otherwise.
Tensor sampled_loss(const losses::Rule& rule, const OpSettings& settings, const Tensor& input,
                    const Tensor& weight, const Tensor& bias, const Tensor& target, const Tensor& samples,
                    const Tensor& sample_log_q = {}, const Tensor& target_log_q = {},
                    const Tensor& log_z = {}, bool own_hits = false) {
  const char* op = losses::name_of(rule);
  const Flattened batch(op, input, weight, bias, target, settings, /*keeps_half=*/true);
  const Tensor slots = batch.samples(samples);
  const Weighting weighting(op, batch, target, settings, slots.sym_size(0));
  const OptionalTensor log_q = batch.constants("sample_log_q", sample_log_q, "samples", samples, slots);
  const std::vector numbers = losses::to_numbers(rule);
  SampledObjective call{weighting.objective(numbers, slots, log_q),
                        slots,
                        log_q,
                        weighting.for_kernel(batch.constants("target_log_q", target_log_q, "target", target,
                                                             batch.scoring().target)),
                        weighting.for_kernel(log_z_by_row(batch, log_z)),
                        settings.remove_hits.value_or(own_hits)};
  if (goes_in_blocks(call)) {
    return weighting.finish(std::get<0>(dispatch(BlockedLossCall{std::move(call)})));
  }
  call.input = call.input.to(call.arithmetic());
  return weighting.finish(std::get<0>(dispatch(SampledLossCall{std::move(call)})));
}

// The ops gather their keywords for the functions at the end of this file.

Tensor sampled_softmax_op(const Tensor& input, const Tensor& weight, const OptionalTensor& bias,
                          const Tensor& target, const Tensor& samples, const OptionalTensor& sample_log_q,
                          const OptionalTensor& target_log_q, bool remove_hits, std::string_view reduction,
                          int64_t ignore_index, bool sparse, const OptionalTensor& temperature, bool cosine,
                          const OptionalTensor& exclude, std::optional<double> softcap,
                          double label_smoothing, double z_loss, const OptionalTensor& class_weight,
                          const OptionalTensor& target_weight, bool remove_own_hits) {
  OpSettings settings = with_softmax(
      loss_settings("sampled_softmax_loss", reduction, ignore_index, sparse, temperature, cosine, exclude),
      softcap, label_smoothing, z_loss, class_weight, target_weight);
  if (remove_hits) {
    settings.remove_hits = true;
  }
  return sampled_loss(losses::SampledSoftmax{{z_loss}}, settings, input, weight, or_undefined(bias), target,
                      samples, or_undefined(sample_log_q), or_undefined(target_log_q), {}, remove_own_hits);
}

Tensor importance_sampled_op(const Tensor& input, const Tensor& weight, const OptionalTensor& bias,
                             const Tensor& target, const Tensor& samples, const OptionalTensor& sample_log_q,
                             std::string_view reduction, int64_t ignore_index, bool sparse,
                             const OptionalTensor& temperature, bool cosine, const OptionalTensor& exclude,
                             std::optional<double> softcap, double label_smoothing, double z_loss,
                             const OptionalTensor& class_weight, const OptionalTensor& target_weight) {
  const OpSettings settings = with_softmax(
      loss_settings("importance_sampled_loss", reduction, ignore_index, sparse, temperature, cosine, exclude),
      softcap, label_smoothing, z_loss, class_weight, target_weight);
  return importance_sampled_loss(input, weight, or_undefined(bias), target, samples,
                                 or_undefined(sample_log_q),
                                 options_of<ImportanceSampledLossFuncOptions>(settings));
}

Tensor nce_op(const Tensor& input, const Tensor& weight, const OptionalTensor& bias, const Tensor& target,
              const Tensor& samples, const OptionalTensor& sample_log_q, const OptionalTensor& target_log_q,
              const OptionalTensor& log_z, bool remove_hits, std::string_view reduction, int64_t ignore_index,
              bool sparse, const OptionalTensor& temperature, bool cosine, const OptionalTensor& exclude) {
  const OpSettings settings =
      loss_settings("nce_loss", reduction, ignore_index, sparse, temperature, cosine, exclude);
  return nce_loss(input, weight, or_undefined(bias), target, samples, or_undefined(sample_log_q),
                  or_undefined(target_log_q), or_undefined(log_z),
                  options_of<NCELossFuncOptions>(settings).remove_hits(remove_hits));
}

Tensor negative_sampling_op(const Tensor& input, const Tensor& weight, const OptionalTensor& bias,
                            const Tensor& target, const Tensor& samples, bool remove_hits, double pos_weight,
                            std::string_view reduction, int64_t ignore_index, bool sparse,
                            const OptionalTensor& temperature, bool cosine, const OptionalTensor& exclude) {
  const OpSettings settings =
      loss_settings("negative_sampling_loss", reduction, ignore_index, sparse, temperature, cosine, exclude);
  return negative_sampling_loss(
      input, weight, or_undefined(bias), target, samples,
      options_of<NegativeSamplingLossFuncOptions>(settings).remove_hits(remove_hits).pos_weight(pos_weight));
}

}  // namespace

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("sampled_softmax_loss(Tensor input, Tensor weight, Tensor? bias, Tensor target, Tensor samples, Tensor? sample_log_q=None, Tensor? target_log_q=None, *, bool remove_hits=False, str reduction='mean', int ignore_index=-100, bool sparse=False, Tensor? temperature=None, bool cosine=False, Tensor? exclude=None, float? softcap=None, float label_smoothing=0.0, float z_loss=0.0, Tensor? class_weight=None, Tensor? target_weight=None, bool remove_own_hits=False) -> Tensor", &sampled_softmax_op);
  m.def("importance_sampled_loss(Tensor input, Tensor weight, Tensor? bias, Tensor target, Tensor samples, Tensor? sample_log_q=None, *, str reduction='mean', int ignore_index=-100, bool sparse=False, Tensor? temperature=None, bool cosine=False, Tensor? exclude=None, float? softcap=None, float label_smoothing=0.0, float z_loss=0.0, Tensor? class_weight=None, Tensor? target_weight=None) -> Tensor", &importance_sampled_op);
  m.def("nce_loss(Tensor input, Tensor weight, Tensor? bias, Tensor target, Tensor samples, Tensor? sample_log_q, Tensor? target_log_q, Tensor? log_z=None, *, bool remove_hits=False, str reduction='mean', int ignore_index=-100, bool sparse=False, Tensor? temperature=None, bool cosine=False, Tensor? exclude=None) -> Tensor", &nce_op);
  m.def("negative_sampling_loss(Tensor input, Tensor weight, Tensor? bias, Tensor target, Tensor samples, *, bool remove_hits=False, float pos_weight=1.0, str reduction='mean', int ignore_index=-100, bool sparse=False, Tensor? temperature=None, bool cosine=False, Tensor? exclude=None) -> Tensor", &negative_sampling_op);
}
// clang-format on

}  // namespace ops

using at::Tensor;

Tensor sampled_softmax_loss(const Tensor& input, const Tensor& weight, const Tensor& bias,
                            const Tensor& target, const Tensor& samples, const Tensor& sample_log_q,
                            const Tensor& target_log_q, const SampledSoftmaxLossFuncOptions& options) {
  return sampled_softmax_loss(
      input, weight, bias, target,
      Candidates{samples, sample_log_q, target_log_q, ops::is_flagged_unique(samples)}, options);
}

Tensor sampled_softmax_loss(const Tensor& input, const Tensor& weight, const Tensor& bias,
                            const Tensor& target, const Candidates& drawn,
                            const SampledSoftmaxLossFuncOptions& options) {
  return ops::sampled_loss(losses::SampledSoftmax{{options.z_loss()}}, op_settings(options), input, weight,
                           bias, target, drawn.samples, drawn.sample_log_q, drawn.target_log_q, {},
                           drawn.unique || !drawn.target_log_q.defined());
}

Tensor importance_sampled_loss(const Tensor& input, const Tensor& weight, const Tensor& bias,
                               const Tensor& target, const Tensor& samples, const Tensor& sample_log_q,
                               const ImportanceSampledLossFuncOptions& options) {
  return ops::sampled_loss(losses::ImportanceSampled{{options.z_loss()}}, op_settings(options), input, weight,
                           bias, target, samples, sample_log_q);
}

Tensor nce_loss(const Tensor& input, const Tensor& weight, const Tensor& bias, const Tensor& target,
                const Tensor& samples, const Tensor& sample_log_q, const Tensor& target_log_q,
                const Tensor& log_z, const NCELossFuncOptions& options) {
  return ops::sampled_loss(losses::Nce{}, op_settings(options), input, weight, bias, target, samples,
                           sample_log_q, target_log_q, log_z);
}

Tensor negative_sampling_loss(const Tensor& input, const Tensor& weight, const Tensor& bias,
                              const Tensor& target, const Tensor& samples,
                              const NegativeSamplingLossFuncOptions& options) {
  return ops::sampled_loss(losses::NegativeSampling{.pos_weight = options.pos_weight()}, op_settings(options),
                           input, weight, bias, target, samples);
}

}  // namespace sampled
