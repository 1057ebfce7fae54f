// Samples from the batch, and from several samplers at once.
#include <sampled/samplers.h>
#include <torch/nn/modules/container/modulelist.h>

#include <numeric>

#include "nn/support.h"
#include "ops/sampling/draws.h"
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

std::vector<Tensor> log_probs(const std::vector<SamplerImpl*>& parts, const Tensor& classes,
                              const Tensor& context) {
  std::vector<Tensor> result(parts.size());
  std::ranges::transform(parts, result.begin(),
                         [&](const SamplerImpl* part) { return part->log_prob(classes, context); });
  return result;
}

/// The parts that draw for themselves.
struct DrawingParts {
  std::vector<SamplerImpl*> samplers;
  std::vector<double> shares;
  /// Independent draws of one of them.
  std::function<Candidates(const SamplerImpl&, const SampleRequest&)> ask;
};

/// What an in-batch part gives: the results of batch_pool, with `evenly` uniform samples beside them.
struct BatchPart {
  const SamplerImpl* sampler = nullptr;
  std::optional<Tensor> samples;
  std::optional<Tensor> draws;
  int64_t evenly = 0;
};

Candidates mixed_draw(const SampleRequest& given, const DrawingParts& parts, BatchPart batch = {}) {
  const nn::Request request(given);
  std::vector<Tensor> drawn;
  std::vector<Tensor> uniforms;
  for (const SamplerImpl* part : parts.samplers) {
    if (!drawn.empty()) {
      uniforms.push_back(request.uniform(drawn.front()));
    }
    drawn.push_back(parts.ask(*part, given).samples);
  }
  const bool unique = batch.sampler != nullptr || given.options.unique();
  const bool in_context =
      request.rows() > 0 && std::ranges::any_of(parts.samplers, &SamplerImpl::conditional);
  const Tensor context = in_context ? request.context_rows() : Tensor();
  double log_missed = 0;
  if (batch.sampler != nullptr && batch.evenly > 0) {
    const int64_t num_classes = batch.sampler->num_classes();
    const Candidates even =
        sample_uniform(given.target, num_classes, batch.evenly, SamplingOptions(given.options).unique(false));
    batch.samples = at::cat({*batch.samples, even.samples}, 1);
    log_missed = static_cast<double>(batch.evenly) *
                 std::log1p(-1 / static_cast<double>(std::max<int64_t>(num_classes, 2)));
  }
  const auto log_q = [&](const Tensor& classes) {
    return proposals::mixture_log_q(
        batch.sampler == nullptr ? std::nullopt : std::optional(batch.sampler->log_prob(classes)),
        batch.draws, log_probs(parts.samplers, classes, context), parts.shares, given.num_samples, unique,
        log_missed);
  };
  return request.candidates(proposals::mix_samples(batch.samples, drawn, uniforms, parts.shares, unique),
                            log_q, unique);
}

Candidates batch_draw(const SampleRequest& given, const SamplerImpl& sampler, double share,
                      const DrawingParts& parts, bool covering) {
  const nn::Request request(given);
  const int64_t size = given.num_samples;
  const bool alone = parts.samplers.empty();
  require("MixtureSampler", size != 1 || alone, "num_samples", "at least 2 with an in-batch part", size);
  const int64_t slots =
      alone ? size
            : std::min(std::max<int64_t>(std::llround(share * static_cast<double>(size)), 1), size - 1);
  SamplingOptions options = given.options;
  if (request.leading().size() >
      1) {  // The rows of a sequence are alike, so their negatives must come from elsewhere.
    options.groups(std::max<int64_t>(options.groups(), 2));
  }
  const Tensor targets = request.target_rows();
  const auto [pool, draws] = proposals::batch_pool(targets, slots, options.groups(), options.ignore_index(),
                                                   options.stream(), options.generator());
  const bool uncovered = covering && std::ranges::none_of(parts.samplers, [](const SamplerImpl* part) {
                           return part->as<UniformSamplerImpl>() != nullptr;
                         });
  const int64_t evenly = uncovered ? std::min((size - 1) / 4 + 1, sampler.num_classes()) : 0;
  Candidates drawn =
      mixed_draw({given.target, size - slots, options}, parts, {&sampler, pool, draws, evenly});
  if (options.groups() > 1) {
    const int64_t window = std::min((request.rows() + options.groups() - 1) / options.groups(),
                                    slots / std::max<int64_t>(targets.size(1), 1));
    std::tie(drawn.samples, drawn.sample_log_q, drawn.target_log_q) =
        ops::with_nearby(drawn.samples, drawn.sample_log_q, drawn.target_log_q, targets,
                         std::max<int64_t>(window, 1), options.ignore_index());
  }
  return drawn;
}

}  // namespace

InBatchSamplerImpl::InBatchSamplerImpl(const Tensor& counts)
    : CloneableSampler("InBatchSampler", counts.defined() ? counts.numel() : 0) {
  register_module("frequencies", UnigramSampler(counts, 1.0));
  draws_to_watch_.left = 0;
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
  return batch_draw(request, *this, 1, {}, /*covering=*/false);
}

Candidates InBatchSamplerImpl::covering_draw(const SampleRequest& request) const {
  return batch_draw(request, *this, 1, {}, /*covering=*/true);
}

void InBatchSamplerImpl::watch_updates() const {
  if (draws_to_watch_.left == 1) {
    proposals::require_updated(nn::child_sampler(*this, "frequencies").state().at("counts"));
  }
  if (draws_to_watch_.left > 0) {
    --draws_to_watch_.left;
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
  const Tensor weights = state.at("weights").cpu();
  const int64_t parts = std::ssize(named_children()["samplers"]->children());
  require(name(),
          weights.dim() == 1 && weights.size(0) == parts &&
              (weights.isfinite() & (weights > 0)).all().item<bool>(),
          "weights", c10::str(parts, " finite numbers above 0"), weights);
  shares_.assign(weights.const_data_ptr<double>(), weights.const_data_ptr<double>() + parts);
  const double total = std::accumulate(shares_.begin(), shares_.end(), 0.0);
  std::ranges::for_each(shares_, [&](double& share) { share /= total; });
  return {};
}

const std::vector<double>& MixtureSamplerImpl::shares() const {
  tables();
  return shares_;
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
  return proposals::mixed_log_prob(log_probs(parts_of(*this), classes, context), shares());
}

const SamplerImpl* MixtureSamplerImpl::steady() const {
  const std::vector parts = parts_of(*this);
  if (std::ranges::any_of(parts,
                          [](const SamplerImpl* part) { return part->independent().steady() == nullptr; })) {
    return nullptr;
  }
  const bool fixed = std::ranges::all_of(parts, [](SamplerImpl* part) { return part->learners().empty(); });
  return fixed ? this : parts.front()->independent().steady();
}

Candidates MixtureSamplerImpl::draw(const SampleRequest& request) const {
  return mixed(request, /*covering=*/false);
}

Candidates MixtureSamplerImpl::covering_draw(const SampleRequest& request) const {
  return in_batch() ? mixed(request, /*covering=*/true) : SamplerImpl::covering_draw(request);
}

Candidates MixtureSamplerImpl::mixed(const SampleRequest& request, bool covering) const {
  DrawingParts parts{parts_of(*this), shares(), &SamplerImpl::independent_draw};
  const int64_t at = std::ranges::find_if(parts.samplers, &SamplerImpl::in_batch) - parts.samplers.begin();
  if (at == std::ssize(parts.samplers)) {
    return mixed_draw(request, parts);
  }
  const auto* batch = parts.samplers[at]->as<InBatchSamplerImpl>();
  const double share = parts.shares[at];
  parts.samplers.erase(parts.samplers.begin() + at);
  parts.shares.erase(parts.shares.begin() + at);
  if (!covering) {
    batch->watch_updates();
  }
  return batch_draw(request, *batch, share, parts, covering);
}

}  // namespace sampled
