#include <torch/serialize.h>

#include <fstream>
#include <sstream>

#include "zoo.h"

namespace sampled::test {
namespace {

/// Predicts the token after each one, with a loss that borrows its head.
struct BigramImpl : torch::nn::Cloneable<BigramImpl> {
  static constexpr int64_t kWords = 1000;

  BigramImpl() { BigramImpl::reset(); }

  void reset() override {
    words = register_module("words", torch::nn::Embedding(20, 16));
    head = register_module("head", torch::nn::Linear(16, kWords));
    loss =
        register_module("loss", LinearCrossEntropyLoss(LinearCrossEntropyLossOptions(head).num_samples(128)));
  }

  Tensor forward() {
    const Tensor tokens = torch::randint(20, {64}, torch::kLong);
    return loss(words(tokens), tokens * 37);
  }

  /// The last loss of some steps of plain gradient descent.
  double descend(int64_t first, int64_t last) {
    Tensor value;
    for (int64_t step = first; step < last; ++step) {
      torch::manual_seed(step);
      zero_grad();
      (value = forward()).backward();
      for (const Tensor& parameter : parameters()) {
        parameter.detach().sub_(parameter.grad());
      }
    }
    return value.item<double>();
  }

  torch::nn::Embedding words = nullptr;
  torch::nn::Linear head = nullptr;
  LinearCrossEntropyLoss loss = nullptr;
};
TORCH_MODULE(Bigram);

TEST(LinearCrossEntropyLoss, IsExactInEvalAndWithoutGradients) {
  torch::manual_seed(0);
  const Tensor weights = torch::rand({500});
  LinearCrossEntropyLoss loss(
      LinearCrossEntropyLossOptions(8, 500).bias(true).weight(weights).label_smoothing(0.1).num_samples(96));
  loss->to(torch::kDouble);
  const Tensor input = torch::randn({3, 4, 8}, torch::kDouble);
  const Tensor target = torch::randint(500, {3, 4}, torch::kLong);
  const Tensor expected =
      torch::cross_entropy_loss(loss->linear(input).flatten(0, 1), target.flatten(),
                                weights.to(torch::kDouble), at::Reduction::Mean, -100, 0.1);
  EXPECT_FALSE(close(loss(input, target), expected));
  EXPECT_DOUBLE_EQ(loss->share(), 96.0 / 500);
  {
    const torch::NoGradGuard guard;
    EXPECT_TRUE(close(loss(input, target), expected));
  }
  loss->linear->eval();
  EXPECT_TRUE(close(loss(input, target), expected));
  EXPECT_THAT(loss->named_parameters().keys(), testing::ElementsAre("linear.weight", "linear.bias"));
  EXPECT_THAT(loss->named_buffers().keys(), testing::ElementsAre("weight"));
  EXPECT_THAT(c10::str(loss), testing::HasSubstr("(in_features=8, num_classes=500, bias=true, "
                                                 "label_smoothing=0.1, num_samples=96)"));
}

TEST(LinearCrossEntropyLoss, TrainsABorrowedLinearThatIsListedOnce) {
  torch::manual_seed(0);
  Bigram model;
  EXPECT_EQ(model->parameters().size(), 3);
  model->descend(0, 60);
  model->eval();
  EXPECT_LT(model().item<double>(), 0.2);
}

TEST(LinearCrossEntropyLoss, AResumedRunAndACloneEqualAnUnbrokenRun) {
  torch::manual_seed(0);
  Bigram model;
  model->descend(0, 7);
  std::stringstream file;
  torch::save(model, file);
  Bigram resumed;
  torch::load(resumed, file);
  Bigram clone(std::dynamic_pointer_cast<BigramImpl>(model->clone()));
  EXPECT_EQ(clone->loss->linear.ptr(), clone->head.ptr());
  const double expected = model->descend(7, 15);
  EXPECT_EQ(resumed->descend(7, 15), expected);
  EXPECT_EQ(clone->descend(7, 15), expected);
}

std::string stored_bigram(const char* release) {
  return c10::str(SAMPLED_TEST_DATA, "/checkpoints/", release, "/default_loss.cpp.pt");
}

TEST(LinearCrossEntropyLoss, LoadsWhatEveryReleaseStored) {
  Bigram model;
  torch::load(model, stored_bigram("0.4"));
  EXPECT_DOUBLE_EQ(model->loss->share(), 0.128);
  EXPECT_LT(model->descend(60, 62), 0.2);
}

// As for Checkpoints.DISABLED_Write.
TEST(LinearCrossEntropyLoss, DISABLED_Write) {
  ASSERT_FALSE(std::ifstream(stored_bigram("0.4")).good());
  torch::manual_seed(0);
  Bigram model;
  model->descend(0, 60);
  torch::save(model, stored_bigram("0.4"));
}

TEST(LinearCrossEntropyLoss, AddsToTheGradientOfATiedTable) {
  const auto gradient = [](bool keeps_graph) {
    torch::manual_seed(0);
    LinearCrossEntropyLoss loss(LinearCrossEntropyLossOptions(4, 300).num_samples(96));
    const Tensor& table = loss->linear->weight;
    for (int batch = 0; batch < 3; ++batch) {
      const Tensor tokens = torch::randint(10, {40}, torch::kLong);
      loss(torch::embedding(table, tokens), tokens * 7).backward({}, keeps_graph);
    }
    return table.grad();
  };
  EXPECT_TRUE(close(gradient(false), gradient(true)));
}

TEST(LinearCrossEntropyLoss, LoadsAnArchiveWithoutAStateAndClonesItsOwnLinear) {
  LinearCrossEntropyLoss first(LinearCrossEntropyLossOptions(4, 300).num_samples(96));
  std::stringstream file;
  torch::save(first, file);
  LinearCrossEntropyLoss second(LinearCrossEntropyLossOptions(4, 300).num_samples(96));
  second(torch::randn({2, 4}), torch::tensor({0, 1}));
  torch::load(second, file);
  EXPECT_EQ(second->share(), 1);
  const auto clone = std::dynamic_pointer_cast<LinearCrossEntropyLossImpl>(second->clone());
  EXPECT_TRUE(clone->linear->weight.equal(first->linear->weight));
  EXPECT_FALSE(clone->linear->weight.is_alias_of(second->linear->weight));
  EXPECT_TRUE(clone->parameters()[0].is_same(clone->linear->weight));
}

TEST(LinearCrossEntropyLoss, RefusesBadOptionsAtOnce) {
  const auto make = [](const LinearCrossEntropyLossOptions& options) {
    return [=] { const LinearCrossEntropyLoss loss(options); };
  };
  EXPECT_THAT(make(LinearCrossEntropyLossOptions(4, 9).temperature(0)),
              testing::ThrowsMessage<c10::Error>(testing::HasSubstr("temperature must be")));
  EXPECT_THAT(make(LinearCrossEntropyLossOptions(4, 9).weight(torch::ones({3}))),
              testing::ThrowsMessage<c10::Error>(testing::HasSubstr("weight must have the shape [9]")));
}

}  // namespace
}  // namespace sampled::test
