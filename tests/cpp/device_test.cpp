// The layers and samplers on the simulated device.
#include <c10/util/ScopeExit.h>

#include "simulated.h"
#include "zoo.h"

namespace sampled::test {
namespace {

const torch::Device kDevice(torch::kPrivateUse1, 1);

/// LibTorch's to() takes no parameter to a device that it does not know.
Layer on_device(const Layer& layer) {
  return std::dynamic_pointer_cast<SampledLossImpl>(layer->clone(kDevice));
}

TestBatch batch_on(torch::Device device) {
  const TestBatch batch;
  return {batch.input.to(device), batch.target.to(device),
          ForwardOptions().context(batch.options.context().to(device))};
}

/// The log-probabilities after some steps on the layer's device, and what its sampler has learned.
std::vector<Tensor> outcome(const Layer& layer) {
  const TestBatch batch = batch_on(layer->weight().device());
  optim::LazyAdam optimizer(layer->parameters(), optim::LazyAdamOptions(0.05).eps(1e-3));
  torch::manual_seed(1);
  for (int step = 0; step < 4; ++step) {
    optimizer.zero_grad();
    layer->forward(batch.input, batch.target, batch.options).backward();
    if (step >= 2) {
      layer->update_sampler(batch.input, batch.target, batch.options);
    }
    optimizer.step();
  }
  layer->eval();
  std::vector<Tensor> results = layer->buffers();
  results.push_back(layer->log_prob(batch.input));
  results.push_back(layer->forward(batch.input, batch.target));
  return results;
}

class OnDevice : public testing::TestWithParam<const char*> {
 protected:
  static void expect_trains_as_on_the_cpu(torch::Device home) {
    const Layer layer = make_layer(GetParam());
    const std::array copies{on_device(layer), on_device(layer)};
    copies[0]->sampler()->to(torch::kCPU);
    copies[0]->sampler()->to(kDevice, torch::kHalf);
    const std::vector expected = outcome(layer);
    for (const Layer& moved : copies) {
      const std::vector actual = outcome(moved);
      for (size_t i = 0; i < expected.size(); ++i) {
        EXPECT_TRUE(close(actual.at(i).cpu(), expected[i], 1e-4)) << i;
      }
      for (const Tensor& buffer : moved->buffers()) {
        EXPECT_EQ(buffer.device(), home);
      }
    }
  }
};

TEST_P(OnDevice, TrainsAsOnTheCpu) {
  expect_trains_as_on_the_cpu(kDevice);
}

TEST_P(OnDevice, TrainsWithoutFloat64) {
  simulated::set_float64(false);
  const auto restore = c10::make_scope_exit([] { simulated::set_float64(true); });
  expect_trains_as_on_the_cpu(torch::kCPU);
}

TEST_P(OnDevice, WaitsOnlyForWhatTheManualLists) {
  const Layer layer = on_device(make_layer(GetParam()));
  layer->sampler()->eval();
  const TestBatch batch = batch_on(kDevice);
  layer->forward(batch.input, batch.target, batch.options).backward();
  simulated::take("wait");
  layer->forward(batch.input, batch.target, batch.options).backward();
  const std::string name = GetParam();
  EXPECT_EQ(simulated::take("wait").empty(), name != "ess_rule" && name != "log_uniform");
}

INSTANTIATE_TEST_SUITE_P(Layers, OnDevice, testing::ValuesIn(kLayerNames));

TEST(OnDeviceSampler, IsMadeWhereItsCountsAreOrElseOnTheCpu) {
  for (const bool has_float64 : {false, true}) {
    simulated::set_float64(has_float64);
    const Tensor tokens = text().to(kDevice);
    for (const Sampler& sampler :
         {Sampler(AdaptiveSampler(counts().to(kDevice), AdaptiveSamplerOptions().order(2))),
          Sampler(NGramSampler(tokens, kClasses))}) {
      for (const Tensor& buffer : sampler->buffers()) {
        EXPECT_EQ(buffer.is_cpu(), !has_float64);
      }
      const auto options = SamplingOptions().groups(tokens.numel()).context(tokens);
      EXPECT_EQ(sampler.ptr()->forward(tokens, 3, options).sample_log_q.device(), kDevice);
    }
  }
}

}  // namespace
}  // namespace sampled::test
