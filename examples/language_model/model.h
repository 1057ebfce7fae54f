// A feed-forward model of the last few words (Bengio and Senécal 2003), with a sampled loss on top.
#pragma once

#include <sampled/sampled.h>

#include "settings.h"

namespace language_model {

inline sampled::Sampler make_sampler(const Settings& settings, const torch::Tensor& text,
                                     const torch::Tensor& counts) {
  if (settings.sampler == "bigram" || settings.sampler == "trigram") {
    const auto options =
        sampled::NGramSamplerOptions().order(settings.sampler == "bigram" ? 2 : 3).smoothing(1e-3);
    return sampled::NGramSampler(text, counts.numel(), options);
  }
  if (settings.sampler.starts_with("adaptive")) {
    return sampled::AdaptiveSampler(
        counts, sampled::AdaptiveSamplerOptions().order(settings.sampler == "adaptive" ? 1 : 2));
  }
  return sampled::UnigramSampler(counts);
}

inline std::shared_ptr<sampled::SampledLossImpl> make_head(const Settings& settings,
                                                           const sampled::Sampler& sampler) {
  const auto configured = [&](auto options) {
    options.sparse(settings.loss != "full").num_samples(settings.samples.value_or(options.num_samples()));
    if (settings.group_size.has_value()) {
      options.group_size(*settings.group_size > 0 ? settings.group_size : std::nullopt);
    } else if (sampler->conditional()) {
      options.group_size(1);
    }
    return options;
  };
  if (settings.loss == "nce") {
    return sampled::NCELoss(configured(sampled::NCELossOptions(settings.hidden, sampler))).ptr();
  }
  if (settings.loss == "negative-sampling") {
    return sampled::NegativeSamplingLoss(
               configured(sampled::NegativeSamplingLossOptions(settings.hidden, sampler)))
        .ptr();
  }
  if (settings.loss == "importance") {
    sampled::ImportanceSampledLossOptions options(settings.hidden, sampler);
    if (settings.min_ess.has_value()) {
      options.min_ess(*settings.min_ess > 0 ? settings.min_ess : std::nullopt);
    }
    return sampled::ImportanceSampledLoss(configured(options)).ptr();
  }
  return sampled::SampledSoftmaxLoss(configured(sampled::SampledSoftmaxLossOptions(settings.hidden, sampler)))
      .ptr();
}

struct Model : torch::nn::Module {
  Model(const Settings& settings, const sampled::Sampler& sampler)
      : embedding(register_module(
            "embedding",
            torch::nn::Embedding(
                torch::nn::EmbeddingOptions(sampler->num_classes(), settings.embedding).sparse(true)))),
        hidden(register_module("hidden",
                               torch::nn::Linear(settings.context * settings.embedding, settings.hidden))) {
    embedding->weight.detach().mul_(0.1);
    if (settings.loss != kLinearCrossEntropy) {
      head = register_module("head", make_head(settings, sampler));
      return;
    }
    sampled::LinearCrossEntropyLossOptions options(settings.hidden, sampler->num_classes());
    criterion = register_module(
        "head", sampled::LinearCrossEntropyLoss(options.bias(true).num_samples(settings.samples)));
    // It starts where the other losses do.
    criterion->linear->bias.detach().copy_(sampler->log_prob(torch::arange(sampler->num_classes())));
  }

  /// [N, context] ids to [N, hidden].
  torch::Tensor forward(const torch::Tensor& context) { return hidden(embedding(context).flatten(1)).tanh(); }

  torch::Tensor loss(const torch::Tensor& context, const torch::Tensor& target) {
    return criterion ? criterion(forward(context), target)
                     : head->forward(forward(context), target, sampled::ForwardOptions().context(context));
  }

  /// The log-probabilities of the `count` likeliest words after each context, and those words.
  std::tuple<torch::Tensor, torch::Tensor> likeliest(const torch::Tensor& context, int64_t count) {
    return criterion ? criterion->linear(forward(context)).log_softmax(1).topk(count)
                     : head->topk(forward(context), count);
  }

  torch::nn::Embedding embedding;
  torch::nn::Linear hidden;
  // One of these two is empty.
  sampled::LinearCrossEntropyLoss criterion = nullptr;
  std::shared_ptr<sampled::SampledLossImpl> head;
};

}  // namespace language_model
