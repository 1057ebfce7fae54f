// Samplers that condition on each row's previous tokens, or follow the model. Each gives the share `mix` of
// the mass to tables of contexts, and the rest to its child "unigram".
#include <sampled/samplers.h>

#include "core/tensor_checks.h"
#include "nn/support.h"
#include "ops/sampling/draws.h"
#include "ops/sampling/proposals.h"

namespace sampled {

using at::Tensor;

namespace {

constexpr int64_t kFollowers = 32;  // Classes that an adaptive bigram keeps for each context.

void require_mix(const SamplerImpl& sampler, double mix) {
  require(sampler.name(), mix > 0 && mix < 1, "mix", "between 0 and 1", mix);
}

std::vector<Tensor> follower_tables(const SamplerImpl& sampler) {
  if (!sampler.conditional()) {
    return {};
  }
  return {sampler.state().at("followers"), sampler.state().at("weights")};
}

Tensor log_prob_in_context(const SamplerImpl& sampler, at::TensorList tables, bool adaptive,
                           const Tensor& classes, const Tensor& context) {
  Tensor base = nn::child_sampler(sampler, "unigram").log_prob(classes);
  if (!context.defined() || !sampler.conditional()) {
    return base;
  }
  return proposals::conditional_log_prob(base, classes, context, tables, adaptive, sampler.state().at("mix"),
                                         sampler.num_classes());
}

/// Part `index` of an adaptive sampler's unigram.
SamplerImpl& unigram_part(const SamplerImpl& sampler, const char* index) {
  return nn::child_sampler(*nn::child_sampler(sampler, "unigram").named_children()["samplers"], index);
}

}  // namespace

NGramSamplerImpl::NGramSamplerImpl(const Tensor& tokens, int64_t num_classes,
                                   const NGramSamplerOptions& options)
    : CloneableSampler("NGramSampler", num_classes) {
  const auto [ngrams, counts] = proposals::count_ngrams(tokens, num_classes, options.order());
  const Tensor unigram_counts = counts.new_zeros({num_classes}).index_add_(0, ngrams.select(1, -1), counts);
  register_module("unigram", UnigramSampler(unigram_counts, options.power(), options.smoothing()));
  set_state({{"ngrams", ngrams}, {"counts", counts}, {"mix", nn::number(options.mix())}});
}

std::vector<Tensor> NGramSamplerImpl::derive(const State& state) const {
  require_mix(*this, nn::number(state, "mix"));
  return proposals::ngram_tables(state.at("ngrams"), state.at("counts").round(), num_classes());
}

Candidates NGramSamplerImpl::draw(const SampleRequest& request) const {
  const SamplerImpl& unigram = nn::child_sampler(*this, "unigram");
  const nn::Request rows(request);
  if (rows.rows() == 0) {
    return unigram.draw(request);
  }
  return ops::sample_layered(request.target, rows.context_rows(), unigram.tables(), std::nullopt, 0, tables(),
                             state().at("mix"), request.num_samples, request.options);
}

Tensor NGramSamplerImpl::compute_log_prob(const Tensor& classes, const Tensor& context) const {
  return log_prob_in_context(*this, tables(), /*adaptive=*/false, classes, context);
}

AdaptiveSamplerImpl::AdaptiveSamplerImpl(const Tensor& counts, const AdaptiveSamplerOptions& options)
    : CloneableSampler("AdaptiveSampler", counts.defined() ? counts.numel() : 0) {
  require(name(), options.order() == 1 || options.order() == 2, "order", "1 or 2", options.order());
  require_mix(*this, options.mix());
  undoable_ = true;
  const UnigramSampler fixed(counts, options.power(), options.smoothing());
  const Tensor start = fixed->tables()[1].exp();
  LearnedUnigramSampler learned(num_classes());
  learned->to(counts.device());
  learned->set_state({{"counts", start},
                      {"scale", nn::number(1)},
                      {"power", nn::number(1)},
                      {"smoothing", nn::number(0)},
                      {"decay", nn::number(options.decay())}});
  register_module("unigram", MixtureSampler({fixed, learned}, {1 - options.mix(), options.mix()}))
      ->to(counts.device());
  if (options.order() == 2) {
    const Tensor weights = start.new_zeros({num_classes(), kFollowers});
    set_state(
        {{"followers", weights.to(at::kInt)}, {"weights", weights}, {"mix", nn::number(options.mix())}});
  }
}

std::vector<Tensor> AdaptiveSamplerImpl::derive(const State& state) const {
  if (!state.empty()) {
    require_mix(*this, nn::number(state, "mix"));
    const Tensor& followers = state.at("followers");
    require(name(),
            followers.dim() == 2 && followers.size(0) == num_classes() &&
                followers.sizes() == state.at("weights").sizes(),
            "the shape of followers and weights", c10::str("[", num_classes(), ", S]"), followers.sizes());
  }
  return {};
}

void AdaptiveSamplerImpl::update(const UpdateRequest& request) {
  const UpdateRequest lesson = nn::lesson_at_home(request);
  const Tensor& weights = lesson.weights;
  TORCH_CHECK_VALUE(
      lesson.candidates.samples.defined() && weights.defined() && weights.dim() >= 1,
      "AdaptiveSampler::update needs candidates and weights. A layer's update_sampler gives both.");
  if (!admits(lesson)) {
    return;
  }
  std::optional<Tensor> context;
  if (conditional()) {
    context = proposals::context_rows(ops::if_defined(lesson.context),
                                      weights.sym_sizes().slice(0, weights.dim() - 1));
  }
  const auto [contexts, classes, amounts] = proposals::weighted_pairs(
      lesson.target, context, lesson.candidates.samples, weights, num_classes(), lesson.ignore_index);
  auto& learned = dynamic_cast<LearnedUnigramSamplerImpl&>(unigram_part(*this, "1"));
  learned.learn(classes, amounts);
  if (conditional()) {
    proposals::learn_followers(state().at("followers"), state().at("weights"), contexts, classes, amounts,
                               nn::number(learned.state(), "decay"));
  }
}

const SamplerImpl* AdaptiveSamplerImpl::steady() const {
  return &unigram_part(*this, "0");
}

Candidates AdaptiveSamplerImpl::draw(const SampleRequest& request) const {
  const auto& unigram = dynamic_cast<const MixtureSamplerImpl&>(nn::child_sampler(*this, "unigram"));
  const nn::Request rows(request);
  if (conditional() ? rows.rows() == 0 : request.options.unique()) {
    return unigram.draw(request);
  }
  return ops::sample_layered(
      request.target, conditional() ? std::optional(rows.context_rows()) : std::nullopt,
      unigram_part(*this, "0").tables(), unigram_part(*this, "1").tables()[0], unigram.shares()[1],
      follower_tables(*this), conditional() ? std::optional(state().at("mix")) : std::nullopt,
      request.num_samples, request.options);
}

Tensor AdaptiveSamplerImpl::compute_log_prob(const Tensor& classes, const Tensor& context) const {
  return log_prob_in_context(*this, follower_tables(*this), /*adaptive=*/true, classes, context);
}

}  // namespace sampled
