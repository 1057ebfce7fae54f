// What tells the four layers apart.
#include <sampled/layers.h>
#include <sampled/losses.h>

#include <atomic>

#include "nn/support.h"
#include "ops/loss/importance_rounds.h"
#include "ops/sampling/draws.h"

namespace sampled {

using at::Tensor;

SampledSoftmaxLossImpl::SampledSoftmaxLossImpl(const SampledSoftmaxLossOptions& options)
    : CloneableLayer("SampledSoftmaxLoss", options.settings(), op_settings(options), options.unique()),
      correct_target_(options.correct_target()) {
  start();
}

void SampledSoftmaxLossImpl::check_sampler(const Sampler& sampler) const {
  require(name(), settings().group_size != 1 || !sampler->in_batch(), "group_size",
          "above 1 for in-batch samples", 1);
}

SampledLossImpl::Stated SampledSoftmaxLossImpl::stated() const {
  Stated options = SampledLossImpl::stated();
  if (!correct_target_) {
    options["correct_target"] = "false";
  }
  return options;
}

Tensor SampledSoftmaxLossImpl::loss(const Tensor& input, const Tensor& target, const Candidates& candidates,
                                    const ForwardOptions& options) const {
  Candidates drawn = candidates;
  if (!correct_target_) {
    drawn.target_log_q.reset();
  }
  return sampled_softmax_loss(input, weight(), bias(), target, drawn,
                              op_options<SampledSoftmaxLossFuncOptions>(options));
}

NCELossImpl::NCELossImpl(const NCELossOptions& options)
    : CloneableLayer("NCELoss", options.settings(), op_settings(options), options.unique()),
      self_normalize_(options.self_normalize()),
      starts_trained_(!options.linear().is_empty()) {
  require(name(), self_normalize_ != false || !options.learn_log_z(), "learn_log_z",
          "false without self_normalize", "true");
  if (options.learn_log_z()) {
    register_parameter("log_z", weight().new_empty({}));
  }
  start();
}

void NCELossImpl::load_linear(const torch::nn::Linear& linear) {
  SampledLossImpl::load_linear(linear);
  starts_trained_ = true;
}

SampledLossImpl::Stated NCELossImpl::stated() const {
  Stated options = SampledLossImpl::stated();
  if (parameters_.contains("log_z")) {
    options["learn_log_z"] = "true";
  }
  if (self_normalize_.has_value()) {
    options["self_normalize"] = nn::printed(*self_normalize_);
  }
  return options;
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
  if (!self_normalize_.value_or(parameters_.contains("log_z") || !starts_trained_)) {
    auto ranking = op_options<SampledSoftmaxLossFuncOptions>(options);
    if (ranking.remove_hits() == false) {
      ranking.remove_hits(std::nullopt);
    }
    return sampled_softmax_loss(input, weight(), bias(), target, candidates, ranking);
  }
  Tensor log_z = bias().defined() ? Tensor() : nn::number(first_log_z());
  if (const Tensor* learned = parameters_.find("log_z")) {
    log_z = *learned;
  }
  return nce_loss(input, weight(), bias(), target, candidates, log_z,
                  op_options<NCELossFuncOptions>(options));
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
  return importance_sampled_loss(input, weight(), bias(), checked, candidates,
                                 op_options<ImportanceSampledLossFuncOptions>(options));
}

SampledLossImpl::Stated ImportanceSampledLossImpl::stated() const {
  Stated options = SampledLossImpl::stated();
  if (min_ess_ != ImportanceSampledLossOptions(1, sampler()).min_ess()) {
    options["min_ess"] = min_ess_.has_value() ? c10::str(*min_ess_) : "nullopt";
  }
  return options;
}

std::pair<Tensor, Candidates> ImportanceSampledLossImpl::drawn_loss(const Tensor& input,
                                                                    const SampleRequest& request,
                                                                    const ForwardOptions& options) const {
  const Tensor& target = request.target;
  const Candidates first = !min_ess_.has_value() || sampler()->conditional() ? draw(request) : Candidates();
  if (!min_ess_.has_value()) {
    return {loss(input, target, first, options), first};
  }
  const std::vector ranking = sampler()->tabulated(SamplerImpl::kCoveringRanking, weight().device());
  const ops::RoundsPlan plan{.ranking = ranking,
                             .first = first,
                             .num_samples = request.num_samples,
                             .groups = request.options.groups(),
                             .min_ess = *min_ess_,
                             .stream = request.options.stream(),
                             .generator = options.generator()};
  const auto [result, samples] =
      ops::loss_in_rounds(input, weight(), bias(), target, plan,
                          op_settings(op_options<ImportanceSampledLossFuncOptions>(options)));
  std::atomic_ref(mean_samples_).store(samples.item<double>());
  return {result, first};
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
  return negative_sampling_loss(input, weight(), bias(), target, candidates,
                                op_options<NegativeSamplingLossFuncOptions>(options));
}

Candidates NegativeSamplingLossImpl::draw(const SampleRequest& request) const {
  return sampler()->independent_draw(request);  // The model holds q, so the draw must follow nothing else.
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
