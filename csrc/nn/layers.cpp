// What tells the four layers apart.
#include <sampled/layers.h>
#include <sampled/losses.h>
#include <sampled/samplers.h>

#include <atomic>

#include "nn/support.h"
#include "ops/loss/importance_rounds.h"
#include "ops/sampling/draws.h"
#include "ops/sampling/proposals.h"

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
  if (!correct_target_ && sampler->as<TiledSamplerImpl>() == nullptr && !weight().is_meta()) {
    sampler.ptr()->to(weight().device());
    proposals::warn_if_starved(
        sampler->log_prob(at::arange(sampler->num_classes(), weight().options().dtype(at::kLong))));
  }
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

Tensor ImportanceSampledLossImpl::loss(const Tensor& input, const Tensor& target,
                                       const Candidates& candidates, const ForwardOptions& options) const {
  const Tensor& log_q = candidates.target_log_q;
  const Tensor checked =
      log_q.defined() ? ops::checked_target(target, log_q, settings().ignore_index, name().c_str()) : target;
  return importance_sampled_loss(input, weight(), bias(), checked, candidates.samples,
                                 candidates.sample_log_q,
                                 op_options<ImportanceSampledLossFuncOptions>(options));
}

Tensor ImportanceSampledLossImpl::drawn_loss(const Tensor& input, const Tensor& target,
                                             const ForwardOptions& options) const {
  if (!min_ess_.has_value()) {
    return loss(input, target, draw(input, target, options), options);
  }
  const std::vector ranking = sampler()->ranking(weight().device());
  const ops::RoundsPlan plan{.ranking = ranking,
                             .first = sampler()->conditional() ? draw(input, target, options) : Candidates(),
                             .num_samples = settings().num_samples,
                             .groups = count_groups(input),
                             .min_ess = *min_ess_,
                             .generator = options.generator()};
  const auto [result, samples] =
      ops::loss_in_rounds(input, weight(), bias(), target, plan,
                          op_settings(op_options<ImportanceSampledLossFuncOptions>(options)));
  std::atomic_ref(mean_samples_).store(samples.item<double>());
  return result;
}

double ImportanceSampledLossImpl::mean_samples() const {
  return std::atomic_ref(mean_samples_);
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
