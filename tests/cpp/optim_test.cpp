#include <torch/nn/modules/container/modulelist.h>
#include <torch/nn/utils/clip_grad.h>
#include <torch/optim/adagrad.h>
#include <torch/optim/adam.h>
#include <torch/optim/adamw.h>
#include <torch/optim/schedulers/step_lr.h>
#include <torch/serialize.h>

#include "zoo.h"

namespace sampled::test {
namespace {

/// Steps `lazy` with sparse gradients that hold every row, many twice, and `dense` with the same gradients
/// densely.
void expect_same_steps(torch::optim::Optimizer& lazy, torch::optim::Optimizer& dense) {
  const Tensor ours = lazy.param_groups()[0].params()[0];
  const Tensor theirs = dense.param_groups()[0].params()[0];
  torch::optim::StepLR lazy_schedule(lazy, 1, 0.5);
  torch::optim::StepLR dense_schedule(dense, 1, 0.5);
  for (int step = 0; step < 4; ++step) {
    const Tensor rows = torch::randperm(ours.size(0) * 3 / 2) % ours.size(0);
    ours.mutable_grad() =
        torch::sparse_coo_tensor(rows.unsqueeze(0), torch::randn({rows.numel(), ours.size(1)}), ours.sizes());
    theirs.mutable_grad() = ours.grad().to_dense();
    lazy.step();
    dense.step();
    lazy_schedule.step();
    dense_schedule.step();
  }
  EXPECT_TRUE(close(ours, theirs));
}

Tensor ones_parameter(int64_t columns, torch::Dtype dtype = torch::kFloat) {
  return torch::ones({3000, columns}, dtype).requires_grad_();
}

TEST(LazyAdam, EqualsAdamWAndStepsARepeatedParameterOnce) {
  for (const int64_t columns : {1, 37}) {
    const Tensor param = ones_parameter(columns);
    optim::LazyAdam lazy({param, param},
                         optim::LazyAdamOptions(0.1).weight_decay(0.1).eps(1e-3).betas({0.8, 0.9}));
    torch::optim::AdamW dense({ones_parameter(columns)},
                              torch::optim::AdamWOptions(0.1).weight_decay(0.1).eps(1e-3).betas({0.8, 0.9}));
    expect_same_steps(lazy, dense);
  }
}

TEST(LazyAdagrad, EqualsAdagradAlsoRowwiseOnOneColumn) {
  for (const bool rowwise : {false, true}) {
    const int64_t columns = rowwise ? 1 : 37;
    optim::LazyAdagrad lazy(
        {ones_parameter(columns)},
        optim::LazyAdagradOptions(0.1).lr_decay(0.1).weight_decay(0.1).initial_accumulator_value(0.2).rowwise(
            rowwise));
    torch::optim::Adagrad dense(
        {ones_parameter(columns)},
        torch::optim::AdagradOptions(0.1).lr_decay(0.1).weight_decay(0.1).initial_accumulator_value(0.2));
    expect_same_steps(lazy, dense);
  }
}

TEST(LazyAdagrad, ResumesAHalfParameterThatIsListedTwice) {
  const Tensor first = ones_parameter(37, torch::kBFloat16);
  first.mutable_grad() = torch::randn_like(first);
  optim::LazyAdagrad optimizer({first, first}, optim::LazyAdagradOptions(0.1).rowwise(true));
  optimizer.step();
  std::stringstream file;
  torch::save(optimizer, file);

  const Tensor second = first.detach().clone().requires_grad_();
  second.mutable_grad() = first.grad();
  optim::LazyAdagrad resumed({second, second});
  torch::load(resumed, file);
  optimizer.step();
  resumed.step();
  EXPECT_TRUE(first.equal(second));

  optim::LazyAdagrad other({second});
  EXPECT_THAT([&] { torch::load(other, file); }, fails_with("number of parameters"));
}

TEST(LazyAdam, RefusesBadOptions) {
  EXPECT_THAT([] { optim::LazyAdam({ones_parameter(1)}, -1.0); }, fails_with("lr"));
  EXPECT_THAT([] { optim::LazyAdam({ones_parameter(1)}, optim::LazyAdamOptions().betas({0.9, 1})); },
              fails_with("beta2"));
}

template <typename Optimizer>
void expect_deferral_to_change_nothing() {
  const auto train = [](bool deferred) {
    torch::manual_seed(0);
    NCELoss layer(
        NCELossOptions(kFeatures, UnigramSampler(counts())).num_samples(3).group_size(1).sparse(true));
    Optimizer optimizer(layer->parameters());
    if (deferred) {
      optimizer.defer_gradients();
    }
    for (int step = 0; step < 3; ++step) {
      optimizer.zero_grad();
      layer(torch::randn({400, kFeatures}), text()).backward();
      EXPECT_EQ(layer->weight().grad()._nnz() == 0, deferred);
      if (deferred) {
        EXPECT_THAT([&] { optim::clip_grad_norm_(layer->parameters(), 1); },
                    testing::ThrowsMessage<c10::Error>(testing::HasSubstr("gradient is deferred")));
      }
      optimizer.step();
    }
    return layer->weight();
  };
  EXPECT_TRUE(train(true).equal(train(false)));
}

TEST(LazyOptimizers, StepDeferredGradientsAsOrdinaryOnes) {
  expect_deferral_to_change_nothing<optim::LazyAdam>();
  expect_deferral_to_change_nothing<optim::LazyAdagrad>();
}

TEST(ClipGradNorm, AccumulatedSparseGradientsEqualDenseOnes) {
  const TestBatch batch;
  std::vector<Layer> layers;
  for (const bool sparse : {true, false}) {
    torch::manual_seed(0);
    layers.push_back(make_layer("nce", sparse));
    for (int i = 0; i < 3; ++i) {
      layers.back()->forward(batch.input, batch.target).backward();
    }
  }
  const double norm = optim::clip_grad_norm_(layers[0]->parameters(), 0.1);
  EXPECT_GT(norm, 0.1);
  EXPECT_NEAR(norm, torch::nn::utils::clip_grad_norm_(layers[1]->parameters(), 0.1), 1e-5);
  EXPECT_TRUE(close(layers[0]->weight().grad(), layers[1]->weight().grad()));
  EXPECT_TRUE(close(layers[0]->bias().grad(), layers[1]->bias().grad()));
}

TEST(ClipGradNorm, CanRefuseANormThatIsNotFinite) {
  const Tensor param = ones_parameter(3);
  param.mutable_grad() = torch::full_like(param, INFINITY);
  EXPECT_THAT([&] { optim::clip_grad_norm_({param}, 1, 2, /*error_if_nonfinite=*/true); },
              fails_with("norm is inf"));
  EXPECT_TRUE(param.grad().isinf().all().item<bool>());
}

TEST(ClipGradValue, MergesRepeatedRowsFirst) {
  const Tensor table = torch::zeros({3, 1}).requires_grad_();
  torch::embedding(table, torch::tensor({0, 0, 0, 2}), -1, false, /*sparse=*/true).sum().backward();
  optim::clip_grad_value_({table}, 2);
  EXPECT_TRUE(close(table.grad().to_dense().flatten(), torch::tensor({2.0, 0.0, 1.0})));
}

template <typename Ours, typename Theirs, typename Options>
void expect_resumes(const Options& options) {
  const Tensor first = ones_parameter(5);
  first.mutable_grad() = torch::randn_like(first);
  Theirs theirs(std::vector{first}, options);
  theirs.step();
  std::stringstream file;
  torch::save(theirs, file);

  const Tensor second = first.detach().clone().requires_grad_();
  second.mutable_grad() = first.mutable_grad() = torch::randn_like(first);
  Ours ours({second});
  torch::load(ours, file);
  theirs.step();
  ours.step();
  EXPECT_TRUE(close(second, first));
}

TEST(LazyOptimizers, GoOnFromTheStateOfLibTorchs) {
  expect_resumes<optim::LazyAdam, torch::optim::AdamW>(torch::optim::AdamWOptions(0.1).weight_decay(0.5));
  expect_resumes<optim::LazyAdam, torch::optim::Adam>(torch::optim::AdamOptions(0.1));
  expect_resumes<optim::LazyAdagrad, torch::optim::Adagrad>(torch::optim::AdagradOptions(0.1).lr_decay(0.5));
}

TEST(Distinct, LetsLibTorchsOptimizerStepATiedTableOnceAndResume) {
  torch::nn::Embedding embedding(counts().numel(), kFeatures);
  const NCELoss head(NCELossOptions(kFeatures, UnigramSampler(counts())).embedding(embedding));
  torch::optim::AdamW optimizer(optim::distinct(torch::nn::ModuleList(embedding, head)->parameters()),
                                torch::optim::AdamWOptions(0.1).weight_decay(0));
  const Tensor before = embedding->weight.clone();
  embedding->weight.mutable_grad() = torch::ones_like(before);
  optimizer.step();
  std::stringstream file;
  torch::save(optimizer, file);
  torch::load(optimizer, file);
  optimizer.step();
  EXPECT_TRUE(close(embedding->weight, before - 0.2));
}

TEST(LazyAdam, GoesOnFromAnAdamWThatListedATableTwice) {
  const Tensor table = ones_parameter(5);
  table.mutable_grad() = torch::ones_like(table);
  torch::optim::AdamW theirs({table, table}, torch::optim::AdamWOptions(0.1).weight_decay(0));
  theirs.step();
  std::stringstream file;
  torch::save(theirs, file);

  optim::LazyAdam ours({table, table});
  torch::load(ours, file);
  const Tensor before = table.clone();
  table.mutable_grad() = torch::zeros_like(table);
  ours.step();
  // Only the moments of the two saved steps can move it.
  const double mean = 0.9 * (1 - std::pow(0.9, 2)) / (1 - std::pow(0.9, 3));
  const double square = 0.999 * (1 - std::pow(0.999, 2)) / (1 - std::pow(0.999, 3));
  EXPECT_TRUE(close(table, before - 0.1 * mean / std::sqrt(square)));
}

}  // namespace
}  // namespace sampled::test
