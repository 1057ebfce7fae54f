// What the layers and the functions do when they are told nothing more.
#include "zoo.h"

namespace sampled::test {
namespace {

TEST(Defaults, ASamplerLearnsEachBatchOnceWhoeverUpdatesIt) {
  const TestBatch batch;
  const Tensor batches = text().slice(0, 0, 96).view({6, 16});
  for (const std::string hand : {"never", "first", "between", "last", "its part"}) {
    LearnedUnigramSampler counter(kClasses);
    NCELoss layer(NCELossOptions(kFeatures, TiledSampler(counter)));
    for (const Tensor& target : batches.unbind()) {
      const auto update_at = [&](const std::string& moment) {
        if (hand == moment) {
          layer->update_sampler(batch.input, target);
        }
      };
      update_at("first");
      const Tensor loss = layer(batch.input, target);
      update_at("between");
      loss.backward({}, /*retain_graph=*/true);
      loss.backward();
      update_at("last");
      if (hand == "its part") {
        counter->update({.target = target});
      }
    }
    layer(batch.input, batch.target);
    layer->eval();
    layer->update_sampler(batch.input, batch.target);
    EXPECT_TRUE(close(counter->state().at("counts"), batches.flatten().bincount({}, kClasses))) << hand;
  }
}

TEST(Defaults, AnAdaptiveSamplerAdaptsUnlessTheStepOverflows) {
  const TestBatch batch;
  const Layer layer = make_layer("adaptive");
  const auto log_q = [&] { return layer->sampler()->log_prob(torch::arange(kClasses)); };
  const Tensor first = log_q();
  const Tensor overflowed = batch.input.index_fill(0, torch::tensor(3), INFINITY);
  layer->forward(overflowed, batch.target).backward();
  layer->update_sampler(overflowed, batch.target.flip(0));
  EXPECT_TRUE(log_q().equal(first));
  layer->forward(batch.input, batch.target).backward();
  EXPECT_FALSE(close(log_q(), first));
}

TEST(Defaults, WithoutALayerAnInBatchSamplerThatIsNeverUpdatedIsRefused) {
  InBatchSampler sampler(kClasses);
  const auto draw = [&] {
    for (int step = 0; step < 10; ++step) {
      sampler(text(), 4);
    }
  };
  EXPECT_THAT(draw, fails_with("never been updated"));
  sampler->update({.target = text()});
  EXPECT_NO_THROW(draw());
}

TEST(Defaults, ClassesThatAreNeverTargetsLoseTheirProbability) {
  const Tensor truth = torch::constant_pad_nd(torch::tensor({0.5, 0.3, 0.2}), {0, 997});
  const UnigramSampler unigram(truth);
  for (const Sampler& sampler :
       std::vector<Sampler>{unigram, InBatchSampler(1000), AdaptiveSampler(truth),
                            MixtureSampler({TiledSampler(unigram), UniformSampler(1000)})}) {
    torch::manual_seed(0);
    SampledSoftmaxLoss layer(SampledSoftmaxLossOptions(torch::nn::Linear(1, 1000), sampler));
    optim::LazyAdam optimizer(layer->parameters(), 0.1);
    for (int step = 0; step < 150; ++step) {
      optimizer.zero_grad();
      layer(torch::ones({4, 128, 1}), truth.multinomial(512, /*replacement=*/true).view({4, 128})).backward();
      optimizer.step();
    }
    EXPECT_TRUE(close(layer->log_prob(torch::ones({1})).exp(), truth, 0.04)) << sampler->name();
  }
}

TEST(Defaults, HitsLeaveAUniqueDrawWhetherItComesWholeOrInParts) {
  const TestBatch batch;
  const Tensor weight = torch::randn({kClasses, kFeatures});
  const Tensor expected = at::cross_entropy_loss(batch.input.mm(weight.t()), batch.target);
  const Candidates drawn = TiledSampler(UniformSampler(kClasses))(batch.target, 1000);
  EXPECT_EQ(drawn.samples.numel(), kClasses);
  EXPECT_TRUE(close(sampled_softmax_loss(batch.input, weight, {}, batch.target, drawn), expected));
  EXPECT_TRUE(close(sampled_softmax_loss(batch.input, weight, {}, batch.target, drawn.samples,
                                         drawn.sample_log_q, drawn.target_log_q),
                    expected));
  EXPECT_TRUE(
      close(sampled_softmax_loss(batch.input, weight, {}, batch.target, torch::arange(kClasses)), expected));
}

TEST(Defaults, ASamplersStateIsAmongTheBuffers) {
  for (const std::string name : kLayerNames) {
    const Layer source = trained(name);
    const Layer copy = make_layer(name);
    seeded_loss(copy);
    for (const auto& tensors : {&torch::nn::Module::parameters, &torch::nn::Module::buffers}) {
      const std::vector values = (*source.*tensors)(/*recurse=*/true);
      auto next = values.begin();
      for (const Tensor& tensor : (*copy.*tensors)(/*recurse=*/true)) {
        tensor.detach().copy_(next++->detach());
      }
    }
    EXPECT_EQ(seeded_loss(copy), seeded_loss(source)) << name;
  }
}

TEST(Defaults, ATieCanBeMadeAgain) {
  torch::nn::Embedding embedding(kClasses, kFeatures);
  SampledSoftmaxLoss head(
      SampledSoftmaxLossOptions(kFeatures, UniformSampler(kClasses)).embedding(embedding));
  const torch::nn::Embedding other(kClasses, kFeatures);
  head->tie(other.ptr());
  EXPECT_TRUE(head->weight().is_same(other->weight) && head->parameters()[0].is_same(other->weight));
  EXPECT_THAT([&] { head->tie(torch::nn::Linear(kFeatures, kClasses).ptr()); },
              fails_with("Embedding [20, 6]"));
}

TEST(Defaults, ALayerOnALinearKeepsItsModelOrRefuses) {
  const torch::nn::Linear linear(kFeatures, kClasses);
  const UniformSampler sampler(kClasses);
  const Layer layer = NCELoss(NCELossOptions(linear, sampler)).ptr();
  const double before = seeded_loss(layer);
  linear->bias.detach().add_(7);  // The same model, with another log Z.
  EXPECT_NEAR(seeded_loss(layer), before, 1e-5);
  EXPECT_THAT([&] { NegativeSamplingLossOptions(linear, sampler); }, fails_with("the option linear"));
  EXPECT_THAT([&] { NCELoss(NCELossOptions(linear, UniformSampler(17))); }, fails_with("take a count of 0"));
  EXPECT_THAT(
      [&] { SampledSoftmaxLoss(SampledSoftmaxLossOptions(linear, sampler).class_weight(torch::ones({3}))); },
      fails_with("class_weight must be a tensor [20]"));
}

}  // namespace
}  // namespace sampled::test
