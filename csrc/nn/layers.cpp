// What tells the four layers apart.
#include <sampled/layers.h>
#include <sampled/losses.h>

#include "nn/support.h"
#include "ops/sampling.h"
#include "proposals/ess_rule.h"

namespace sampled {

using at::Tensor;

SampledSoftmaxLossImpl::SampledSoftmaxLossImpl(const SampledSoftmaxLossOptions& options)
    : CloneableLayer("SampledSoftmaxLoss", options.settings(), op_settings(options), options.unique()),
      remove_hits_(options.remove_hits()),
      correct_target_(options.correct_target()) {
  start();
}

void SampledSoftmaxLossImpl::check_sampler(const Sampler& sampler) const {
  require(name(), settings().group_size != 1 || !sampler->in_batch(), "group_size",
          "above 1 for in-batch samples", 1);
}

Tensor SampledSoftmaxLossImpl::loss(const Tensor& input, const Tensor& target, const Candidates& candidates,
                                    const ForwardOptions& options) const {
  const bool remove_hits = remove_hits_.value_or(candidates.unique || !correct_target_);
  return sampled_softmax_loss(input, weight(), bias(), target, candidates.samples, candidates.sample_log_q,
                              correct_target_ ? candidates.target_log_q : Tensor(),
                              op_options<SampledSoftmaxLossFuncOptions>(options).remove_hits(remove_hits));
}

NCELossImpl::NCELossImpl(const NCELossOptions& options)
    : CloneableLayer("NCELoss", options.settings(), op_settings(options), options.unique()) {
  if (options.learn_log_z()) {
    register_parameter("log_z", weight().new_empty({}));
  }
  start();
}

double NCELossImpl::first_log_z() const {
  return bias().defined() ? 0 : std::log(weight().size(0));
}

void NCELossImpl::reset_parameters() {
  SampledLossImpl::reset_parameters();
  if (const Tensor* log_z = parameters_.find("log_z")) {
    log_z->detach().fill_(first_log_z());
  }
}

Tensor NCELossImpl::loss(const Tensor& input, const Tensor& target, const Candidates& candidates,
                         const ForwardOptions& options) const {
  Tensor log_z = bias().defined() ? Tensor() : nn::number(first_log_z());
  if (const Tensor* learned = parameters_.find("log_z")) {
    log_z = *learned;
  }
  return nce_loss(input, weight(), bias(), target, candidates.samples, candidates.sample_log_q,
                  candidates.target_log_q, log_z, op_options<NCELossFuncOptions>(options));
}

ImportanceSampledLossImpl::ImportanceSampledLossImpl(const ImportanceSampledLossOptions& options)
    : CloneableLayer("ImportanceSampledLoss", options.settings(), op_settings(options), /*unique=*/false),
      min_ess_(options.min_ess()) {
  require(name(), min_ess_.value_or(1) > 0, "min_ess", "nullopt or above 0", min_ess_.value_or(1));
  start();
}

Tensor ImportanceSampledLossImpl::checked(const Tensor& target, const Candidates& candidates) const {
  if (!candidates.target_log_q.defined()) {
    return target;
  }
  return ops::checked_target(target, candidates.target_log_q, settings().ignore_index, name().c_str());
}

Tensor ImportanceSampledLossImpl::loss(const Tensor& input, const Tensor& target,
                                       const Candidates& candidates, const ForwardOptions& options) const {
  return importance_sampled_loss(input, weight(), bias(), checked(target, candidates), candidates.samples,
                                 candidates.sample_log_q,
                                 op_options<ImportanceSampledLossFuncOptions>(options));
}

Tensor ImportanceSampledLossImpl::drawn_loss(const Tensor& input, const Tensor& target,
                                             const ForwardOptions& options) const {
  const Candidates first = draw(input, target, options, settings().num_samples);
  if (!min_ess_.has_value()) {
    return loss(input, target, first, options);
  }
  const Tensor kept = checked(target, first) != settings().ignore_index;
  const Tensor counted = target.dim() == input.dim() ? kept.any(-1) : kept;
  const auto scores = op_options<SampleDiagnosticsFuncOptions>(options);

  // A block's log Q counts that block alone, so `log_q` keeps the probability of one draw until the end.
  Tensor samples = first.samples;
  Tensor log_q = first.sample_log_q - std::log(settings().num_samples);
  const int64_t groups = samples.size(0);
  Tensor short_of_ess = samples.new_ones({groups}, at::kBool);
  const auto unsettled = [&](const Tensor& block) {
    return block.masked_fill(~short_of_ess.unsqueeze(1), -1);
  };
  for (int64_t size = settings().num_samples;
       proposals::sampling_pays(size, counted.numel(), groups, weight().size(0)); size *= 2) {
    if (const int64_t more = size - samples.size(1); more > 0) {
      const Candidates block = draw(input, target, options, more);
      samples = at::cat({samples, unsettled(block.samples)}, 1);
      log_q = at::cat({log_q, block.sample_log_q - std::log(more)}, 1);
    }
    const Tensor ess =
        std::get<0>(sample_diagnostics(input, weight(), bias(), unsettled(samples), log_q, scores));
    short_of_ess = short_of_ess & proposals::short_groups(ess, counted, groups, *min_ess_);
    if (!short_of_ess.any().item<bool>()) {
      break;
    }
  }

  return proposals::partly_exact_loss(input, weight(), bias(), target, samples, log_q, short_of_ess,
                                      op_settings(scores));
}

NegativeSamplingLossImpl::NegativeSamplingLossImpl(const NegativeSamplingLossOptions& options)
    : CloneableLayer("NegativeSamplingLoss", options.settings(), op_settings(options), /*unique=*/false) {
  start();
}

Tensor NegativeSamplingLossImpl::loss(const Tensor& input, const Tensor& target, const Candidates& candidates,
                                      const ForwardOptions& options) const {
  return negative_sampling_loss(input, weight(), bias(), target, candidates.samples,
                                op_options<NegativeSamplingLossFuncOptions>(options));
}

void NegativeSamplingLossImpl::require_no_context() const {
  require(name(), !sampler()->conditional(), "sampler", "one without context for exact results",
          "conditional");
}

Tensor NegativeSamplingLossImpl::initial_bias() const {
  return nn::number(-std::log(settings().num_samples));
}

Tensor NegativeSamplingLossImpl::model_bias() const {
  require_no_context();
  const Tensor offsets = log_q().to(at::promote_types(weight().scalar_type(), at::kFloat)).unsqueeze(1);
  return bias().defined() ? bias() + offsets.view_as(bias()) : offsets;
}

Tensor NegativeSamplingLossImpl::own_bias(const Tensor& model_bias) const {
  require_no_context();
  return model_bias.defined() ? model_bias.to(weight().device()) - floored_log_q() : -floored_log_q();
}

Tensor NegativeSamplingLossImpl::modelled(const Tensor& target) const {
  const Tensor target_log_q = sampler()->log_prob(target.masked_fill(target == settings().ignore_index, 0));
  return ops::checked_target(target, target_log_q, settings().ignore_index, name().c_str());
}

}  // namespace sampled
