// One small instance of every sampler and layer. tests/python/zoo.py builds the same ones.
#pragma once

#include <gmock/gmock.h>
#include <sampled/sampled.h>

namespace sampled::test {

using torch::Tensor;
using Layer = std::shared_ptr<SampledLossImpl>;

inline constexpr int64_t kClasses = 20;
inline constexpr int64_t kFeatures = 6;
inline constexpr std::array kLayerNames{"softmax",
                                        "nce",
                                        "importance",
                                        "negative",
                                        "ess_rule",
                                        "unigram",
                                        "log_uniform",
                                        "uniform",
                                        "learned",
                                        "in_batch",
                                        "learned_in_batch",
                                        "mixture",
                                        "in_batch_mixture",
                                        "trigram",
                                        "adaptive",
                                        "adaptive_bigram",
                                        "tiled",
                                        "nearby"};

inline Tensor counts() {
  return torch::arange(kClasses, 0, -1).square();
}

inline Tensor text() {
  return torch::arange(400).square().floor_divide(7) % kClasses;
}

inline Sampler make_sampler(const std::string& name) {
  const std::map<std::string, Sampler> samplers{
      {"log_uniform", LogUniformSampler(kClasses)},
      {"uniform", UniformSampler(kClasses)},
      {"learned", LearnedUnigramSampler(kClasses, 0.75, 1.0, 0.9)},
      {"in_batch", InBatchSampler(counts())},
      {"learned_in_batch", InBatchSampler(kClasses)},
      {"mixture", MixtureSampler({UniformSampler(kClasses), UnigramSampler(counts())}, {1, 3})},
      {"in_batch_mixture", MixtureSampler({InBatchSampler(counts()), LearnedUnigramSampler(kClasses)})},
      {"tiled", TiledSampler(LearnedUnigramSampler(kClasses))},
      {"nearby", TiledSampler(AdaptiveSampler(counts()), 4)},
      {"trigram", NGramSampler(text(), kClasses, NGramSamplerOptions().order(3).smoothing(1))},
      {"adaptive", AdaptiveSampler(counts())},
      {"adaptive_bigram", AdaptiveSampler(counts(), AdaptiveSamplerOptions().order(2))}};
  return samplers.contains(name) ? samplers.at(name) : UnigramSampler(counts(), 0.5, 1);
}

inline Layer make_layer(const std::string& name, bool sparse = true) {
  const Sampler sampler = make_sampler(name);
  const auto common = [&](auto options) {
    return options.num_samples(5).group_size(sampler->conditional() ? 1 : 8).sparse(sparse);
  };
  if (name == "nce") {
    return NCELoss(common(NCELossOptions(kFeatures, sampler)).learn_log_z(true)).ptr();
  }
  if (name == "importance" || name == "ess_rule") {
    const std::optional<double> min_ess = name == "ess_rule" ? std::optional(5.0) : std::nullopt;
    return ImportanceSampledLoss(common(ImportanceSampledLossOptions(kFeatures, sampler)).min_ess(min_ess))
        .ptr();
  }
  if (name == "negative") {
    return NegativeSamplingLoss(common(NegativeSamplingLossOptions(kFeatures, sampler))).ptr();
  }
  return SampledSoftmaxLoss(common(SampledSoftmaxLossOptions(kFeatures, sampler))).ptr();
}

struct TestBatch {
  Tensor input = torch::arange(16 * kFeatures, torch::kDouble).view({16, kFeatures}).sin().to(torch::kFloat);
  Tensor target = text().slice(0, 2, 18).index_fill(0, torch::tensor(1), -100);
  ForwardOptions options = ForwardOptions().context(text().unfold(0, 2, 1).slice(0, 0, 16));
};

inline void train(const Layer& layer, torch::optim::Optimizer& optimizer, int steps) {
  const TestBatch batch;
  for (int step = 0; step < steps; ++step) {
    optimizer.zero_grad();
    layer->forward(batch.input, batch.target, batch.options).backward();
    optimizer.step();
  }
}

inline Layer trained(const std::string& name) {
  Layer layer = make_layer(name);
  optim::LazyAdam optimizer(layer->parameters(), 0.1);
  train(layer, optimizer, 2);
  return layer;
}

inline double seeded_loss(const Layer& layer, bool training = true) {
  const TestBatch batch;
  torch::manual_seed(1);
  layer->train(training);
  return layer->forward(batch.input.to(layer->weight().scalar_type()), batch.target, batch.options)
      .item<double>();
}

inline testing::AssertionResult close(const Tensor& actual, const Tensor& expected, double tolerance = 1e-5) {
  const Tensor a = actual.to_dense().to(torch::kDouble);
  const Tensor b = expected.to_dense().to(torch::kDouble);
  if (a.sizes() == b.sizes() && a.allclose(b, tolerance, tolerance)) {
    return testing::AssertionSuccess();
  }
  return testing::AssertionFailure() << c10::str(a, "\nis not close to\n", b);
}

inline auto fails_with(const std::string& text) {
  return testing::ThrowsMessage<c10::Error>(testing::HasSubstr(text));
}

}  // namespace sampled::test
