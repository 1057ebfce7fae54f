#include <torch/csrc/autograd/autograd.h>
#include <torch/nn/modules/container/any.h>
#include <torch/serialize.h>

#include <sstream>

#include "zoo.h"

namespace sampled::test {
namespace {

class EveryLayer : public testing::TestWithParam<const char*> {};

TEST_P(EveryLayer, TrainingLowersTheExactLoss) {
  torch::manual_seed(0);
  const Layer layer = make_layer(GetParam());
  const double before = seeded_loss(layer, /*training=*/false);
  optim::LazyAdagrad optimizer(layer->parameters(), 0.05);
  layer->train();
  const TestBatch batch;
  for (int step = 0; step < 40; ++step) {
    // In-batch samples need rows that are drawn independently.
    const Tensor rows = torch::randint(16, {64}, torch::kLong);
    const auto options = ForwardOptions().context(batch.options.context().index({rows}));
    optimizer.zero_grad();
    layer->forward(batch.input.index({rows}), batch.target.index({rows}), options).backward();
    optimizer.step();
  }
  EXPECT_LT(seeded_loss(layer, /*training=*/false), before - 0.05);
}

TEST_P(EveryLayer, ExactResultsAgreeWithItsLinear) {
  const TestBatch batch;
  const Layer layer = trained(GetParam());
  const Tensor scores = layer->to_linear()(batch.input);
  EXPECT_NEAR(seeded_loss(layer, /*training=*/false),
              at::cross_entropy_loss(scores, batch.target).item<double>(), 1e-5);
  EXPECT_TRUE(close(layer->log_prob(batch.input), scores.log_softmax(1)));
  EXPECT_TRUE(close(std::get<0>(layer->topk(batch.input, 2)), std::get<0>(scores.log_softmax(1).topk(2))));
  EXPECT_FALSE(layer->target_rank(batch.input, scores.argmax(1)).any().item<bool>());

  torch::nn::Linear linear(kFeatures, kClasses);
  layer->load_linear(linear);
  EXPECT_TRUE(close(layer->log_prob(batch.input), linear(batch.input).log_softmax(1)));
}

TEST_P(EveryLayer, ResumedTrainingGivesTheSameBits) {
  const Layer first = make_layer(GetParam());
  Layer second = make_layer(GetParam());
  optim::LazyAdam first_optimizer(first->parameters(), 0.1);
  optim::LazyAdam second_optimizer(second->parameters());
  train(first, first_optimizer, 3);
  std::stringstream layer_file;
  std::stringstream optimizer_file;
  torch::save(first, layer_file);
  torch::save(first_optimizer, optimizer_file);
  torch::load(second, layer_file);
  torch::load(second_optimizer, optimizer_file);

  torch::manual_seed(2);
  train(first, first_optimizer, 3);
  torch::manual_seed(2);
  train(second, second_optimizer, 3);
  EXPECT_TRUE(first->weight().equal(second->weight()));
}

TEST_P(EveryLayer, ACloneIsEqualAndIndependent) {
  const Layer layer = trained(GetParam());
  const double expected = seeded_loss(layer);
  const Layer copy = std::dynamic_pointer_cast<SampledLossImpl>(layer->clone());
  EXPECT_EQ(seeded_loss(copy), expected);
  optim::LazyAdam optimizer(copy->parameters(), 0.1);
  train(copy, optimizer, 1);
  EXPECT_NE(seeded_loss(copy), expected);
  EXPECT_EQ(seeded_loss(layer), expected);
}

TEST_P(EveryLayer, CastingLeavesTheSamplerAloneAndMovingTakesItAlong) {
  const Layer layer = trained(GetParam());
  layer->zero_grad();
  const Tensor expected = layer->sampler()->log_prob(torch::arange(kClasses));
  const double loss = seeded_loss(layer, /*training=*/false);
  layer->to(torch::kDouble);
  layer->to(torch::kCPU, torch::kBFloat16);
  EXPECT_EQ(layer->weight().scalar_type(), torch::kBFloat16);
  EXPECT_TRUE(layer->sampler()->log_prob(torch::arange(kClasses)).equal(expected));
  EXPECT_NEAR(seeded_loss(layer, /*training=*/false), loss, 0.05);

  layer->sampler()->to(torch::kMeta);
  for (const auto& module : layer->sampler()->modules()) {
    if (const auto* sampler = module->as<SamplerImpl>()) {
      EXPECT_TRUE(
          std::ranges::all_of(sampler->state(), [](const auto& entry) { return entry.second.is_meta(); }));
    }
  }
}

INSTANTIATE_TEST_SUITE_P(Layers, EveryLayer, testing::ValuesIn(kLayerNames),
                         [](const auto& info) { return info.param; });

struct TiedModel : torch::nn::Cloneable<TiedModel> {
  TiedModel() { TiedModel::reset(); }

  void reset() override {
    embedding = register_module(
        "embedding", torch::nn::Embedding(torch::nn::EmbeddingOptions(kClasses, kFeatures).sparse(true)));
    head = register_module(
        "head", SampledSoftmaxLoss(
                    SampledSoftmaxLossOptions(kFeatures, UnigramSampler(counts())).embedding(embedding)));
  }

  torch::nn::Embedding embedding = nullptr;
  SampledSoftmaxLoss head = nullptr;
};

TEST(Layers, AClonedModelKeepsItsTie) {
  const TiedModel model;
  const auto copy = std::dynamic_pointer_cast<TiedModel>(model.clone());
  EXPECT_TRUE(copy->head->weight().is_same(copy->embedding->weight));
  EXPECT_FALSE(copy->head->weight().is_alias_of(model.head->weight()));
  EXPECT_TRUE(copy->head->weight().equal(model.head->weight()));
  copy->head(copy->embedding(text()), text()).backward();
  EXPECT_TRUE(copy->embedding->weight.grad().is_sparse());
}

/// A sampler as a user would write one.
struct AlwaysThree : CloneableSampler<AlwaysThree> {
  AlwaysThree() : CloneableSampler("AlwaysThree", kClasses) {}

  Candidates draw(const SampleRequest& request) const override {
    return {.samples = torch::full({request.options.groups(), request.num_samples}, 3)};
  }
  Tensor compute_log_prob(const Tensor& classes, const Tensor& /*context*/) const override {
    return classes.eq(3).to(torch::kDouble).log();
  }
};

TEST(Layers, TakeAUsersSamplerAndFitInAnyModule) {
  const TestBatch batch;
  const NegativeSamplingLoss layer(
      NegativeSamplingLossOptions(kFeatures, std::make_shared<AlwaysThree>()).pos_weight(0.3));
  torch::nn::AnyModule any(layer);
  EXPECT_TRUE(
      close(any.clone().forward(batch.input, batch.target),
            negative_sampling_loss(batch.input, layer->weight(), layer->bias(), batch.target,
                                   torch::full({5}, 3), NegativeSamplingLossFuncOptions().pos_weight(0.3))));
  EXPECT_THAT(c10::str(*layer), testing::HasSubstr("sampled::AlwaysThree(num_classes=20)"));
}

TEST(Layers, RefuseBadOptionsAndAnotherModelsCheckpoint) {
  const auto options = [] { return NCELossOptions(kFeatures, UniformSampler(kClasses)); };
  EXPECT_THAT([&] { NCELoss(options().num_samples(0)); }, fails_with("num_samples"));
  EXPECT_THAT([&] { NCELoss(options().embedding(torch::nn::Embedding(3, 3))); },
              fails_with("the table's 3 rows"));
  EXPECT_THAT([&] { NCELoss(options().sampler(InBatchSampler(counts()))); }, fails_with("own target"));
  EXPECT_THAT([&] { NCELoss(options().sampler(make_sampler("trigram"))); }, fails_with("group_size"));

  NCELoss layer(options().sampler(UnigramSampler(counts())));
  const Tensor before = layer->weight().clone();
  const auto loading = [&](const NCELossOptions& saved) {
    return [&layer, saved] {
      std::stringstream file;
      torch::save(NCELoss(saved), file);
      torch::load(layer, file);
    };
  };
  const auto alike = [&] { return options().sampler(UnigramSampler(counts())); };
  EXPECT_THAT(loading(alike().in_features(3)), fails_with("shape of the saved weight"));
  EXPECT_THAT(loading(alike().bias(false)), fails_with("bias_embedding"));
  EXPECT_THAT(loading(alike().learn_log_z(true)), fails_with("log_z"));
  EXPECT_THAT(loading(options()), fails_with("counts"));
  EXPECT_THAT(loading(options().sampler(LearnedUnigramSampler(kClasses))), fails_with("decay"));
  EXPECT_TRUE(layer->weight().equal(before));
}

TEST(Layers, OneOnALinearTrainsThatLinearWithTheSoftmaxOptions) {
  const TestBatch batch;
  torch::nn::Linear linear(kFeatures, kClasses);
  const Tensor class_weight = torch::rand({kClasses});
  SampledSoftmaxLoss layer(SampledSoftmaxLossOptions(linear, TiledSampler(UnigramSampler(counts())))
                               .num_samples(kClasses)
                               .correct_target(false)
                               .softcap(0.5)
                               .label_smoothing(0.1)
                               .class_weight(class_weight));
  EXPECT_EQ(layer->parameters().size(), 2);
  const Tensor logits = 0.5 * (linear(batch.input) / 0.5).tanh();
  const Tensor expected =
      at::cross_entropy_loss(logits, batch.target, class_weight, at::Reduction::Mean, -100, 0.1);
  layer(batch.input, batch.target).backward();
  EXPECT_TRUE(close(linear->weight.grad(), torch::autograd::grad({expected}, {linear->weight})[0]));
  EXPECT_TRUE(close(layer->log_prob(batch.input), logits.log_softmax(1)));

  const auto copy = std::dynamic_pointer_cast<SampledLossImpl>(layer->clone());
  linear->weight.detach().zero_();
  EXPECT_NEAR(seeded_loss(copy, /*training=*/false), expected.item<double>(), 1e-5);
  const Tensor teacher = torch::rand({16, kClasses}).softmax(1);
  EXPECT_TRUE(close(copy->forward(batch.input, torch::arange(kClasses).expand({16, kClasses}),
                                  ForwardOptions().target_weight(teacher)),
                    at::cross_entropy_loss(logits, teacher, class_weight, at::Reduction::Mean, -100, 0.1)));
}

TEST(Layers, AVocabularyGrowsAndKeepsItsRows) {
  const TestBatch batch;
  const torch::nn::Embedding embedding(kClasses, kFeatures);
  const torch::nn::Linear linear(kFeatures, kClasses);
  const UniformSampler sampler(kClasses);
  for (const Layer& layer :
       {make_layer("negative"), Layer(NCELoss(NCELossOptions(kFeatures, sampler).embedding(embedding)).ptr()),
        Layer(NCELoss(NCELossOptions(linear, sampler)).ptr())}) {
    const Tensor alive = layer->forward(batch.input, batch.target);
    const Tensor weight = layer->weight().detach().clone();
    const Tensor bias = layer->bias().detach().clone();
    layer->resize(UniformSampler(kClasses + 2));
    EXPECT_TRUE(layer->weight().slice(0, 0, kClasses).equal(weight) &&
                layer->bias().slice(0, 0, kClasses).equal(bias));
    layer->forward(batch.input, torch::full({16}, kClasses + 1)).backward();
    EXPECT_TRUE(layer->weight().grad().to_dense()[kClasses + 1].any().item<bool>());
  }
  EXPECT_EQ(embedding->weight.size(0), kClasses + 2);
}

TEST(Layers, TheTemperatureCanBeSetAndTiesLost) {
  const TestBatch batch;
  for (const bool learned : {false, true}) {
    NCELoss layer(NCELossOptions(kFeatures, UniformSampler(kClasses)).bias(false).learn_temperature(learned));
    layer->set_temperature(0.01);
    EXPECT_THAT([&] { layer->set_temperature(0); }, fails_with("temperature"));
    EXPECT_TRUE(
        close(layer->log_prob(batch.input), (batch.input.mm(layer->weight().t()) * 100).log_softmax(1)));
    EXPECT_EQ(
        layer->target_rank(torch::zeros({1, kFeatures}), torch::tensor({3}), torch::tensor({0}), "worst")
            .item<int64_t>(),
        kClasses - 2);
  }
}

TEST(Samplers, TheirTablesFollowAWriteToTheirState) {
  UnigramSampler unigram(counts(), 1.0);
  TiledSampler tiled(unigram);
  const Tensor last = torch::tensor({kClasses - 1});
  unigram->state().at("counts")[kClasses - 1].fill_(1e12);
  EXPECT_NEAR(unigram->clone()->as<SamplerImpl>()->log_prob(last).item<double>(), 0, 1e-6);
  EXPECT_NEAR(unigram->log_prob(last).item<double>(), 0, 1e-6);
  EXPECT_EQ(tiled(last, 2).samples[0][0].item<int64_t>(), kClasses - 1);
}

struct Counter : c10::WarningHandler {
  void process(const c10::Warning& /*warning*/) override { ++count; }
  int count = 0;
};

TEST(Samplers, ALogUniformOneOnIdsInAnotherOrderWarnsOnce) {
  const auto warnings = [](const Tensor& target) {
    Counter counter;
    const c10::WarningUtils::WarningHandlerGuard guard(&counter);
    LogUniformSampler sampler(5000);
    for (int step = 0; step < 30; ++step) {
      sampler(target, 4);
    }
    return counter.count;
  };
  EXPECT_EQ(warnings(text()), 0);
  EXPECT_EQ(warnings(text() * 200 + 1000), 1);
}

}  // namespace
}  // namespace sampled::test
