// Stored checkpoints, which every release must load, and agreement with Python.
#include <torch/serialize.h>

#include <cstdlib>
#include <fstream>
#include <span>

#include "zoo.h"

namespace sampled::test {
namespace {

constexpr std::array kReleases{"0.1", "0.2", "0.3", "0.4"};

std::string stored(const std::string& name, const char* release = kReleases.back()) {
  return c10::str(SAMPLED_TEST_DATA, "/checkpoints/", release, "/", name);
}

/// What a trained layer and its sampler have learned.
Tensor fingerprint(const Layer& layer) {
  const TestBatch batch;
  const Tensor proposal =
      layer->sampler()->log_prob(torch::arange(kClasses).expand({16, kClasses}), batch.options.context());
  return torch::stack({layer->log_prob(batch.input).detach().to(torch::kDouble), proposal});
}

/// The table after one more step with a fixed gradient.
Tensor after_a_step(torch::optim::Optimizer& optimizer) {
  const Tensor table = optimizer.param_groups()[0].params()[0];
  table.mutable_grad() = torch::ones_like(table);
  optimizer.step();
  return table.detach().to(torch::kDouble);
}

template <typename Optimizer>
Optimizer stored_optimizer(double lr) {
  return Optimizer({torch::zeros({kClasses, kFeatures}).requires_grad_()}, lr);
}

void expect_to_load(const char* release) {
  std::vector<Tensor> expected;
  torch::load(expected, stored("expected.cpp.pt", release));
  auto next = expected.begin();
  // Later layers stand at the end of the list.
  for (const std::string name : std::span(kLayerNames).first(expected.size() - 2)) {
    Layer layer = make_layer(name);
    torch::load(layer, stored(name + ".cpp.pt", release));
    EXPECT_TRUE(close(fingerprint(layer), *next++)) << name;
  }
  auto adam = stored_optimizer<optim::LazyAdam>(1);
  auto adagrad = stored_optimizer<optim::LazyAdagrad>(1);
  torch::load(adam, stored("adam.cpp.pt", release));
  torch::load(adagrad, stored("adagrad.cpp.pt", release));
  EXPECT_TRUE(close(after_a_step(adam), *next++));
  EXPECT_TRUE(close(after_a_step(adagrad), *next++));
}

TEST(Checkpoints, ThoseOfEveryReleaseLoad) {
  std::ranges::for_each(kReleases, expect_to_load);
}

// Run this with --gtest_also_run_disabled_tests to store a new release's checkpoints. Old ones are never
// rewritten.
TEST(Checkpoints, DISABLED_Write) {
  ASSERT_FALSE(std::ifstream(stored("expected.cpp.pt")).good());
  std::vector<Tensor> expected;
  for (const std::string name : kLayerNames) {
    const Layer layer = trained(name);
    torch::save(layer, stored(name + ".cpp.pt"));
    expected.push_back(fingerprint(layer));
  }
  const auto store = [&](auto optimizer, const std::string& name) {
    const Tensor table = optimizer.param_groups()[0].params()[0];
    table.mutable_grad() = torch::randn_like(table);
    optimizer.step();
    torch::save(optimizer, stored(name));
    table.detach().zero_();
    expected.push_back(after_a_step(optimizer));
  };
  store(stored_optimizer<optim::LazyAdam>(0.1), "adam.cpp.pt");
  store(stored_optimizer<optim::LazyAdagrad>(0.1), "adagrad.cpp.pt");
  torch::save(expected, stored("expected.cpp.pt"));
}

// tests/python/test_checkpoints.py fills a folder and runs this.
TEST(Checkpoints, AgreeWithPython) {
  const char* folder = std::getenv("SAMPLED_PYTHON_RESULTS");
  if (folder == nullptr) {
    GTEST_SKIP() << "pytest runs this test";
  }
  for (const std::string name : kLayerNames) {
    double sampled_loss = 0;
    double exact_loss = 0;
    ASSERT_TRUE(std::ifstream(c10::str(folder, "/", name, ".txt")) >> sampled_loss >> exact_loss) << name;
    torch::manual_seed(3);
    EXPECT_NEAR(seeded_loss(trained(name)), sampled_loss, 1e-6) << name;

    const Layer loaded = make_layer(name);
    load_state_dict(*loaded, c10::str(folder, "/", name, ".pt"));
    EXPECT_NEAR(seeded_loss(loaded), sampled_loss, 1e-6) << name;
    EXPECT_NEAR(seeded_loss(loaded, /*training=*/false), exact_loss, 1e-6) << name;
  }
  const Layer layer = make_layer("softmax");
  const double before = seeded_loss(layer);
  EXPECT_THAT([&] { load_state_dict(*layer, c10::str(folder, "/nce.pt")); }, fails_with("holds log_z"));
  EXPECT_THAT([&] { load_state_dict(*layer, c10::str(folder, "/nce.txt")); }, fails_with("not a plain dict"));
  EXPECT_THAT([&] { load_state_dict(*layer, folder); }, fails_with("cannot read"));
  EXPECT_EQ(seeded_loss(layer), before);
}

}  // namespace
}  // namespace sampled::test
