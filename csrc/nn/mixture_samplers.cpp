// Samples from the batch, and from several samplers at once.
#include <sampled/samplers.h>
#include <torch/nn/modules/container/modulelist.h>

#include <numeric>

#include "nn/support.h"
#include "ops/sampling/proposals.h"

namespace sampled {

using at::Tensor;

namespace {

std::vector<SamplerImpl*> parts_of(const SamplerImpl& mixture) {
  std::vector<SamplerImpl*> parts;
  for (const auto& part : mixture.named_children()["samplers"]->children()) {
    parts.push_back(&dynamic_cast<SamplerImpl&>(*part));
  }
  return parts;
}

std::vector<double> shares_of(const SamplerImpl& mixture) {
  const Tensor weights = mixture.state().at("weights").cpu();
  std::vector shares(weights.const_data_ptr<double>(), weights.const_data_ptr<double>() + weights.numel());
  const double total = std::accumulate(shares.begin(), shares.end(), 0.0);
  std::ranges::for_each(shares, [&](double& share) { share /= total; });
  return shares;
}

std::vector<Tensor> log_probs(const std::vector<SamplerImpl*>& parts, const Tensor& classes,
                              const Tensor& context) {
  std::vector<Tensor> result(parts.size());
  std::ranges::transform(parts, result.begin(),
                         [&](const SamplerImpl* part) { return part->log_prob(classes, context); });
  return result;
}

/// `batch` is the in-batch part, or null.
Candidates mixed_draw(const nn::Request& request, const SamplerImpl* batch, double batch_share,
                      const std::vector<SamplerImpl*>& parts, const std::vector<double>& shares) {
  std::optional<Tensor> from_batch;
  std::optional<Tensor> batch_draws;
  int64_t size = request.num_samples();
  if (batch != nullptr) {
    std::tie(from_batch, batch_draws) =
        proposals::batch_samples(request.target_rows(), size, batch_share, request.options().groups(),
                                 request.options().ignore_index());
    size -= from_batch->size(1);
  }
  std::vector<Tensor> drawn;
  std::vector<Tensor> uniforms;
  for (const SamplerImpl* part : parts) {
    if (!drawn.empty()) {
      uniforms.push_back(request.uniform(drawn.front()));
    }
    drawn.push_back(request.ask(*part, size));
  }
  const bool unique = batch != nullptr || request.options().unique();
  const bool in_context = request.rows() > 0 && std::ranges::any_of(parts, &SamplerImpl::conditional);
  const Tensor context = in_context ? request.context_rows() : Tensor();
  const auto log_q = [&](const Tensor& classes) {
    return proposals::mixture_log_q(batch == nullptr ? std::nullopt : std::optional(batch->log_prob(classes)),
                                    batch_draws, log_probs(parts, classes, context), shares, size, unique);
  };
  return request.candidates(proposals::mix_samples(from_batch, drawn, uniforms, shares, unique), log_q,
                            unique);
}

}  // namespace

InBatchSamplerImpl::InBatchSamplerImpl(const Tensor& counts)
    : CloneableSampler("InBatchSampler", counts.defined() ? counts.numel() : 0) {
  register_module("frequencies", UnigramSampler(counts, 1.0));
}

InBatchSamplerImpl::InBatchSamplerImpl(int64_t num_classes, double decay)
    : CloneableSampler("InBatchSampler", num_classes) {
  register_module("frequencies", LearnedUnigramSampler(num_classes, 1.0, 1.0, decay));
}

void InBatchSamplerImpl::update(const UpdateRequest& request) {
  nn::child_sampler(*this, "frequencies").update(request);
}

Candidates InBatchSamplerImpl::draw(const SampleRequest& request) const {
  watch_updates();
  return mixed_draw(nn::Request(request), this, 1, {}, {});
}

void InBatchSamplerImpl::watch_updates() const {
  if (draws_to_watch_.left <= 0) {
    return;
  }
  if (--draws_to_watch_.left == 0) {
    proposals::warn_if_never_updated(nn::child_sampler(*this, "frequencies").state().at("counts"));
  }
}

Tensor InBatchSamplerImpl::compute_log_prob(const Tensor& classes, const Tensor& /*context*/) const {
  return nn::child_sampler(*this, "frequencies").log_prob(classes);
}

MixtureSamplerImpl::MixtureSamplerImpl(const std::vector<Sampler>& samplers,
                                       const std::vector<double>& weights)
    : CloneableSampler("MixtureSampler", samplers.empty() ? 1 : samplers.front()->num_classes()) {
  require(name(), !samplers.empty(), "samplers", "at least one sampler", "empty");
  const auto list = register_module("samplers", torch::nn::ModuleList());
  int64_t in_batch_parts = 0;
  for (const Sampler& sampler : samplers) {
    require(name(), sampler->num_classes() == num_classes(), "each part's number of classes",
            std::to_string(num_classes()), sampler->num_classes());
    TORCH_CHECK_VALUE(
        !sampler->in_batch() || (++in_batch_parts == 1 && sampler->as<InBatchSamplerImpl>() != nullptr),
        "MixtureSampler: one part at most may be in-batch, and it must be an InBatchSampler itself.");
    list->push_back(sampler.ptr());
  }
  set_state({{"weights", weights.empty() ? at::ones({std::ssize(samplers)}, at::kDouble)
                                         : at::tensor(weights, at::kDouble)}});
}

std::vector<Tensor> MixtureSamplerImpl::derive(const State& state) const {
  const Tensor& weights = state.at("weights");
  const int64_t parts = std::ssize(named_children()["samplers"]->children());
  require(name(),
          weights.dim() == 1 && weights.size(0) == parts &&
              (weights.isfinite() & (weights > 0)).all().item<bool>(),
          "weights", c10::str(parts, " finite numbers above 0"), weights);
  return {};
}

void MixtureSamplerImpl::update(const UpdateRequest& request) {
  for (SamplerImpl* part : parts_of(*this)) {
    part->update(request);
  }
}

bool MixtureSamplerImpl::conditional() const {
  return std::ranges::any_of(parts_of(*this), &SamplerImpl::conditional);
}

bool MixtureSamplerImpl::in_batch() const {
  return std::ranges::any_of(parts_of(*this), &SamplerImpl::in_batch);
}

bool MixtureSamplerImpl::needs_weights() const {
  return std::ranges::any_of(parts_of(*this), &SamplerImpl::needs_weights);
}

Tensor MixtureSamplerImpl::compute_log_prob(const Tensor& classes, const Tensor& context) const {
  return proposals::mixed_log_prob(log_probs(parts_of(*this), classes, context), shares_of(*this));
}

Candidates MixtureSamplerImpl::draw(const SampleRequest& request) const {
  std::vector parts = parts_of(*this);
  std::vector shares = shares_of(*this);
  const int64_t at = std::ranges::find_if(parts, &SamplerImpl::in_batch) - parts.begin();
  if (at == std::ssize(parts)) {
    return mixed_draw(nn::Request(request), nullptr, 0, parts, shares);
  }
  const auto* batch = parts[at]->as<InBatchSamplerImpl>();
  const double batch_share = shares[at];
  parts.erase(parts.begin() + at);
  shares.erase(shares.begin() + at);
  batch->watch_updates();
  return mixed_draw(nn::Request(request), batch, batch_share, parts, shares);
}

}  // namespace sampled
