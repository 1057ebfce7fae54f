// Describes what each option of each layer does, for tests/python/layers/test_twins.py to compare with
// Python.
#include <cstdlib>
#include <fstream>

#include "zoo.h"

namespace sampled::test {
namespace {

template <typename Holder, typename Options>
void describe_options(std::ostream& file) {
  const auto describe = [&](const std::string& option, const auto& set) {
    torch::manual_seed(2);
    Options options(kFeatures, UnigramSampler(counts() * (counts() > 36)));
    set(options.num_samples(4));
    Holder layer(options);
    const TestBatch batch;
    file << layer->name() << '\t' << option;
    for (const bool training : {true, false}) {
      layer->train(training);
      const Tensor loss = layer(batch.input.to(layer->weight().scalar_type()), batch.target.clamp(0, 13));
      file << '\t' << loss.item<double>();
    }
    if (option != "cosine" && option != "softcap") {
      layer->to_linear();
    }
    file << '\t' << torch::rand({}).item<double>() << '\t';
    layer->pretty_print(file);
    file << '\n';
  };
  describe("nothing", [](Options& /*options*/) {});

#define DESCRIBE(name, value)                                         \
  if constexpr (requires(Options options) { options.name(value); }) { \
    describe(#name, [](auto& options) { options.name(value); });      \
  }
  DESCRIBE(num_samples, 3)
  DESCRIBE(group_size, std::nullopt)
  DESCRIBE(bias, false)
  DESCRIBE(sparse, true)
  DESCRIBE(embedding, torch::nn::Embedding::from_pretrained(
                          torch::arange(kClasses * kFeatures).view({kClasses, kFeatures}).cos()))
  DESCRIBE(reduction, torch::kSum)
  DESCRIBE(ignore_index, 1)
  DESCRIBE(temperature, 0.5)
  DESCRIBE(learn_temperature, true)
  DESCRIBE(cosine, true)
  DESCRIBE(stream, 3)
  DESCRIBE(device, torch::kCPU)
  DESCRIBE(dtype, torch::kDouble)
  DESCRIBE(unique, true)
  DESCRIBE(remove_hits, true)
  DESCRIBE(correct_target, false)
  DESCRIBE(softcap, 2.5)
  DESCRIBE(label_smoothing, 0.1)
  DESCRIBE(z_loss, 0.1)
  DESCRIBE(class_weight, torch::arange(1.0, kClasses + 1))
  DESCRIBE(learn_log_z, true)
  DESCRIBE(self_normalize, false)
  DESCRIBE(min_ess, std::nullopt)
  DESCRIBE(pos_weight, 0.5)
#undef DESCRIBE
}

TEST(Twins, DescribeEveryOption) {
  const char* path = std::getenv("SAMPLED_DESCRIPTIONS");
  if (path == nullptr) {
    GTEST_SKIP() << "pytest runs this test";
  }
  std::ofstream file(path);
  file.precision(9);
  describe_options<SampledSoftmaxLoss, SampledSoftmaxLossOptions>(file);
  describe_options<NCELoss, NCELossOptions>(file);
  describe_options<ImportanceSampledLoss, ImportanceSampledLossOptions>(file);
  describe_options<NegativeSamplingLoss, NegativeSamplingLossOptions>(file);
  EXPECT_TRUE(file.flush().good());
}

}  // namespace
}  // namespace sampled::test
