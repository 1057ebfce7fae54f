// The samplers that are one sampling op.
#include <sampled/samplers.h>

#include "nn/support.h"
#include "ops/sampling/draws.h"
#include "ops/sampling/proposals.h"

namespace sampled {

using at::Tensor;

namespace {

void require_count_per_class(const SamplerImpl& sampler, const Tensor& counts) {
  require(sampler.name(), counts.dim() == 1 && counts.size(0) == sampler.num_classes(), "the shape of counts",
          c10::str("[", sampler.num_classes(), "]"), counts.sizes());
}

}  // namespace

UnigramSamplerImpl::UnigramSamplerImpl(const Tensor& counts, double power, double smoothing)
    : CloneableSampler("UnigramSampler", counts.defined() ? counts.numel() : 0) {
  require(name(), !counts.is_complex(), "counts", "real", counts.scalar_type());
  set_state({{"counts", at_home(counts).to(at::kDouble)},
             {"power", nn::number(power)},
             {"smoothing", nn::number(smoothing)}});
}

std::vector<Tensor> UnigramSamplerImpl::derive(const State& state) const {
  require_count_per_class(*this, state.at("counts"));
  auto [table, log_probs] =
      alias_table(state.at("counts"), nn::number(state, "power"), nn::number(state, "smoothing"));
  return {std::move(table), std::move(log_probs)};
}

Candidates UnigramSamplerImpl::draw(const SampleRequest& request) const {
  return sample_unigram(request.target, tables()[0], tables()[1], request.num_samples, request.options);
}

Tensor UnigramSamplerImpl::compute_log_prob(const Tensor& classes, const Tensor& /*context*/) const {
  return tables()[1].take(classes);
}

LogUniformSamplerImpl::LogUniformSamplerImpl(int64_t num_classes)
    : CloneableSampler("LogUniformSampler", num_classes) {}

Candidates LogUniformSamplerImpl::draw(const SampleRequest& request) const {
  Candidates drawn = sample_log_uniform(request.target, num_classes(), request.num_samples, request.options);
  if (const int64_t wanted = targets_to_watch_.left; wanted > 0) {
    targets_to_watch_.left =
        proposals::watch_order(request.target, num_classes(), request.options.ignore_index(), wanted);
  }
  return drawn;
}

Tensor LogUniformSamplerImpl::compute_log_prob(const Tensor& classes, const Tensor& /*context*/) const {
  return proposals::log_uniform_log_prob(classes, num_classes());
}

UniformSamplerImpl::UniformSamplerImpl(int64_t num_classes)
    : CloneableSampler("UniformSampler", num_classes) {}

Candidates UniformSamplerImpl::draw(const SampleRequest& request) const {
  return sample_uniform(request.target, num_classes(), request.num_samples, request.options);
}

Tensor UniformSamplerImpl::compute_log_prob(const Tensor& classes, const Tensor& /*context*/) const {
  return at::full_like(classes, -std::log(num_classes()), at::kDouble);
}

LearnedUnigramSamplerImpl::LearnedUnigramSamplerImpl(int64_t num_classes, double power, double smoothing,
                                                     double decay)
    : CloneableSampler("LearnedUnigramSampler", num_classes) {
  require(name(), smoothing > 0, "smoothing", "above 0", smoothing);
  undoable_ = true;
  set_state({{"counts", at::zeros({num_classes}, at::kDouble)},
             {"scale", nn::number(1)},
             {"power", nn::number(power)},
             {"smoothing", nn::number(smoothing)},
             {"decay", nn::number(decay)}});
}

std::vector<Tensor> LearnedUnigramSamplerImpl::derive(const State& state) const {
  require_count_per_class(*this, state.at("counts"));
  return {proposals::count_tree(state.at("counts"), state.at("scale"), nn::number(state, "power"),
                                nn::number(state, "smoothing"), nn::number(state, "decay"))};
}

void LearnedUnigramSamplerImpl::update(const UpdateRequest& request) {
  if (!admits(request)) {
    return;
  }
  const Tensor classes = at_home(request.target.masked_select(request.target != request.ignore_index));
  learn(classes, at::ones_like(classes, at::kDouble));
}

void LearnedUnigramSamplerImpl::learn(const Tensor& classes, const Tensor& amounts) {
  proposals::learn_counts(state().at("counts"), state().at("scale"), tables()[0], classes, amounts,
                          nn::number(state(), "power"), nn::number(state(), "smoothing"),
                          nn::number(state(), "decay"));
  tables_revision_ = revision();
}

Candidates LearnedUnigramSamplerImpl::draw(const SampleRequest& request) const {
  return ops::sample_tree(request.target, tables()[0], request.num_samples, request.options);
}

Tensor LearnedUnigramSamplerImpl::compute_log_prob(const Tensor& classes, const Tensor& /*context*/) const {
  return proposals::tree_log_prob(tables()[0], classes);
}

TiledSamplerImpl::TiledSamplerImpl(const Sampler& proposal, int64_t nearby)
    : CloneableSampler("TiledSampler", proposal->num_classes()), nearby_(nearby) {
  require(name(), nearby >= 0 && nearby <= kMaxSize, "nearby", c10::str("from 0 to ", kMaxSize), nearby);
  require(name(), !proposal->conditional() && !proposal->in_batch(), "proposal",
          "neither conditional nor in-batch", proposal->name());
  register_module("proposal", proposal.ptr());
}

void TiledSamplerImpl::update(const UpdateRequest& request) {
  nn::child_sampler(*this, "proposal").update(request);
  forget_tabulated();  // A user's own sampler may learn outside its state.
}

const SamplerImpl& TiledSamplerImpl::independent() const {
  return nn::child_sampler(*this, "proposal").independent();
}

bool TiledSamplerImpl::needs_weights() const {
  return nn::child_sampler(*this, "proposal").needs_weights();
}

Candidates TiledSamplerImpl::draw(const SampleRequest& request) const {
  Candidates drawn = ops::sample_tiled(request.target, tabulated(kRanking, request.target.device()),
                                       std::min(request.num_samples, num_classes()), request.options);
  if (nearby_ > 0) {
    std::tie(drawn.samples, drawn.sample_log_q, drawn.target_log_q) =
        ops::with_nearby(drawn.samples, drawn.sample_log_q, drawn.target_log_q,
                         nn::Request(request).target_rows(), nearby_, request.options.ignore_index());
  }
  return drawn;
}

Tensor TiledSamplerImpl::compute_log_prob(const Tensor& classes, const Tensor& /*context*/) const {
  return nn::child_sampler(*this, "proposal").log_prob(classes);
}

}  // namespace sampled
