// Samplers that condition on each row's previous tokens, or follow the model. Each gives the share `mix` of
// the mass to tables of contexts, and the rest to its child "unigram".
#include <sampled/samplers.h>

#include "nn/support.h"
#include "ops/checks.h"
#include "proposals/proposals.h"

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

/// What proposals.h needs to know of a sampler.
struct ContextTables {
  const SamplerImpl& sampler;
  std::vector<Tensor> tables;
  bool adaptive;

  Tensor log_q(const Tensor& classes, const Tensor& context, int64_t draws = 1) const {
    Tensor base = nn::child_sampler(sampler, "unigram").log_prob(classes);
    if (!context.defined() || !sampler.conditional()) {
      return base;
    }
    return proposals::conditional_log_q(base, classes, context, draws, tables, adaptive,
                                        sampler.state().at("mix"), sampler.num_classes());
  }

  Candidates draw(const SampleRequest& given) const {
    const SamplerImpl& unigram = nn::child_sampler(sampler, "unigram");
    const nn::Request request(given);
    if (!sampler.conditional() || request.rows() == 0) {
      return unigram.forward(given.target, given.num_samples, given.options);
    }
    const Tensor context = request.context_rows();
    const Tensor base = request.ask(unigram, given.num_samples);
    const Tensor samples =
        proposals::redraw(base, request.uniform(base), context, given.options.unique(), tables, adaptive,
                          sampler.state().at("mix"), sampler.num_classes());
    return request.candidates(
        samples, [&](const Tensor& classes) { return log_q(classes, context, given.num_samples); },
        /*unique=*/false);
  }
};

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
  return proposals::ngram_tables(state.at("ngrams"), state.at("counts"), num_classes());
}

Candidates NGramSamplerImpl::draw(const SampleRequest& request) const {
  return ContextTables{*this, tables(), /*adaptive=*/false}.draw(request);
}

Tensor NGramSamplerImpl::compute_log_prob(const Tensor& classes, const Tensor& context) const {
  return ContextTables{*this, tables(), /*adaptive=*/false}.log_q(classes, context);
}

AdaptiveSamplerImpl::AdaptiveSamplerImpl(const Tensor& counts, const AdaptiveSamplerOptions& options)
    : CloneableSampler("AdaptiveSampler", counts.defined() ? counts.numel() : 0) {
  require(name(), options.order() == 1 || options.order() == 2, "order", "1 or 2", options.order());
  require_mix(*this, options.mix());
  const UnigramSampler fixed(counts, options.power(), options.smoothing());
  const Tensor start = fixed->log_prob(at::arange(num_classes(), counts.options().dtype(at::kLong))).exp();
  LearnedUnigramSampler learned(num_classes());
  learned->to(counts.device());
  learned->set_state({{"counts", start},
                      {"scale", nn::number(1)},
                      {"power", nn::number(1)},
                      {"smoothing", nn::number(0)},
                      {"decay", nn::number(options.decay())}});
  register_module("unigram", MixtureSampler({fixed, learned}, {1 - options.mix(), options.mix()}));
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
  const Tensor& weights = request.weights;
  TORCH_CHECK_VALUE(
      request.candidates.samples.defined() && weights.defined() && weights.dim() >= 1,
      "AdaptiveSampler::update needs candidates and weights. A layer's update_sampler gives both.");
  std::optional<Tensor> context;
  if (conditional()) {
    context = proposals::context_rows(ops::if_defined(request.context),
                                      weights.sym_sizes().slice(0, weights.dim() - 1));
  }
  const auto [contexts, classes, amounts] = proposals::weighted_pairs(
      request.target, context, request.candidates.samples, weights, num_classes(), request.ignore_index);
  auto& learned = dynamic_cast<LearnedUnigramSamplerImpl&>(
      *named_modules("", /*include_self=*/false)["unigram.samplers.1"]);
  learned.learn(classes, amounts);
  if (conditional()) {
    proposals::learn_followers(state().at("followers"), state().at("weights"), contexts, classes, amounts,
                               nn::number(learned.state(), "decay"));
  }
}

Candidates AdaptiveSamplerImpl::draw(const SampleRequest& request) const {
  return ContextTables{*this, follower_tables(*this), /*adaptive=*/true}.draw(request);
}

Tensor AdaptiveSamplerImpl::compute_log_prob(const Tensor& classes, const Tensor& context) const {
  return ContextTables{*this, follower_tables(*this), /*adaptive=*/true}.log_q(classes, context);
}

}  // namespace sampled
