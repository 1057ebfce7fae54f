// The ops through their C++ interface. The sizes cross every tile and vector width, for the sanitizers' sake.
#include <torch/csrc/autograd/autograd.h>

#include "zoo.h"

namespace sampled::test {
namespace {

struct Shape {
  int64_t rows, features, classes, groups, samples;
};

class EveryShape : public testing::TestWithParam<std::tuple<Shape, torch::Dtype>> {
 public:
  void SetUp() override {
    torch::manual_seed(0);
    const auto [shape, dtype] = GetParam();
    tolerance = dtype == torch::kBFloat16 || dtype == torch::kHalf ? 3e-2 : 1e-4;
    input = torch::randn({shape.rows, shape.features}).to(dtype).requires_grad_();
    weight = (torch::randn({shape.classes, shape.features}) / std::sqrt(shape.features))
                 .to(dtype)
                 .requires_grad_();
    bias = torch::randn({shape.classes}).to(dtype).requires_grad_();
    target = torch::randint(shape.classes, {shape.rows}, torch::kLong);
    drawn = sample_log_uniform(target, shape.classes, shape.samples, SamplingOptions().groups(shape.groups));

    const Tensor group = (torch::arange(shape.rows) * shape.groups).floor_divide(shape.rows);
    scores = torch::linear(input.to(torch::kDouble), weight.to(torch::kDouble), bias.to(torch::kDouble));
    samples_by_row = drawn.samples.index_select(0, group);
    s = scores.gather(1, samples_by_row);
    z = s - drawn.sample_log_q.index_select(0, group);
    s_target = scores.gather(1, target.unsqueeze(1)).squeeze(1);
    z_target = s_target - drawn.target_log_q;
  }

  void expect_same(const Tensor& loss, const Tensor& row_losses) const {
    EXPECT_TRUE(close(loss, row_losses.mean(), tolerance));
    const auto gradients = [&](const Tensor& of) {
      return torch::autograd::grad({of}, {input, weight, bias}, {}, true);
    };
    const auto actual = gradients(loss);
    const auto expected = gradients(row_losses.mean());
    for (size_t i = 0; i < actual.size(); ++i) {
      const Tensor scale = expected[i].abs().max().to(torch::kDouble).clamp_min(1e-3);
      EXPECT_TRUE(close(actual[i].to_dense() / scale, expected[i] / scale, tolerance)) << "gradient " << i;
    }
  }

  double tolerance = 0;
  Tensor input, weight, bias, target, scores, samples_by_row, s, z, s_target, z_target;
  Candidates drawn;
};

TEST_P(EveryShape, SampledSoftmaxEqualsItsFormula) {
  const Tensor others = z.masked_fill(samples_by_row == target.unsqueeze(1), -1e30);
  expect_same(
      sampled_softmax_loss(input, weight, bias, target, drawn.samples, drawn.sample_log_q, drawn.target_log_q,
                           SampledSoftmaxLossFuncOptions().remove_hits(true).sparse(true)),
      torch::cat({z_target.unsqueeze(1), others}, 1).logsumexp(1) - z_target);
}

TEST_P(EveryShape, ImportanceSamplingAndItsDiagnosticsEqualTheirFormulas) {
  expect_same(importance_sampled_loss(input, weight, bias, target, drawn.samples, drawn.sample_log_q),
              z.logsumexp(1) - s_target);
  const auto [ess, log_z] = sample_diagnostics(input, weight, bias, drawn.samples, drawn.sample_log_q);
  EXPECT_TRUE(close(ess, z.softmax(1).square().sum(1).reciprocal(), tolerance));
  EXPECT_TRUE(close(log_z, z.logsumexp(1), tolerance));
}

TEST_P(EveryShape, NceEqualsItsFormulaWithARepeatedTarget) {
  const auto twice = [](const Tensor& values) { return torch::stack({values, values}, 1); };
  expect_same(nce_loss(input, weight, bias, twice(target), drawn.samples, drawn.sample_log_q,
                       twice(drawn.target_log_q), torch::tensor(2.0)),
              torch::softplus(2 - z_target) + torch::softplus(z - 2).sum(1));
}

TEST_P(EveryShape, NegativeSamplingEqualsItsFormulaWithExclusions) {
  const Tensor excluded = samples_by_row.slice(1, 0, 1);
  const Tensor kept = (samples_by_row != excluded) | (excluded == target.unsqueeze(1));
  expect_same(negative_sampling_loss(
                  input, weight, bias, target, drawn.samples,
                  NegativeSamplingLossFuncOptions().pos_weight(0.5).exclude(excluded).sparse(true)),
              0.5 * torch::softplus(-s_target) + (torch::softplus(s) * kept).sum(1));
}

TEST_P(EveryShape, ALossBuiltOnScoresEqualsItsFormula) {
  const Tensor ours =
      sampled_scores(input, weight, bias, drawn.samples, SampledScoresFuncOptions().sparse(true));
  expect_same(ours.square().sum(1).mean(), s.square().sum(1));
}

TEST_P(EveryShape, ATiledDrawOfEveryClassAndTheExactLossTakeTheSoftmaxOptions) {
  const auto with = [](auto options) { return options.softcap(2.0).label_smoothing(0.2).z_loss(0.1); };
  const Tensor capped = 2 * (scores / 2).tanh();
  const Tensor expected = at::cross_entropy_loss(capped, target, {}, at::Reduction::None, -100, 0.2) +
                          0.1 * capped.logsumexp(1).square();
  expect_same(full_cross_entropy(input, weight, bias, target, with(FullCrossEntropyFuncOptions())), expected);
  const Candidates all = TiledSampler(LogUniformSampler(weight.size(0)))(
      target, weight.size(0) + 1, SamplingOptions().groups(drawn.samples.size(0)));
  expect_same(importance_sampled_loss(input, weight, bias, target, all.samples, all.sample_log_q,
                                      with(ImportanceSampledLossFuncOptions())),
              expected);
}

TEST_P(EveryShape, ExactOpsEqualLibTorchs) {
  expect_same(full_cross_entropy(input, weight, bias, target), scores.logsumexp(1) - s_target);
  const auto [values, classes] = topk(input, weight, bias, 3);
  EXPECT_TRUE(close(values, std::get<0>(scores.topk(3)), tolerance));
  EXPECT_TRUE(target_rank(input, weight, bias, classes).eq(torch::arange(3)).all().item<bool>());
  auto options = TargetRankFuncOptions().exclude(classes);
  EXPECT_THAT([&] { target_rank(input, weight, bias, classes, options); }, fails_with("keep_targets"));
  EXPECT_FALSE(target_rank(input, weight, bias, classes, options.keep_targets(true)).any().item<bool>());
  EXPECT_EQ(target_rank(input, weight, bias, classes, options.keep_targets(false)).min().item<int64_t>(),
            INT32_MAX);
}

INSTANTIATE_TEST_SUITE_P(
    Ops, EveryShape,
    testing::Combine(testing::Values(Shape{1, 1, 3, 1, 1}, Shape{5, 7, 5000, 5, 17},
                                     Shape{40, 100, 60, 13, 5}, Shape{301, 65, 1100, 1, 300},
                                     Shape{90, 259, 70, 9, 33}),
                     testing::Values(torch::kFloat, torch::kDouble, torch::kBFloat16, torch::kHalf)));

TEST(Losses, TemperatureAndCosineEqualScaledUnitVectors) {
  const TestBatch batch;
  const Tensor weight = torch::randn({kClasses, kFeatures}).requires_grad_();
  const auto unit = [](const Tensor& rows) { return rows / rows.norm(2, 1, /*keepdim=*/true); };
  const Tensor actual = full_cross_entropy(batch.input, weight, {}, batch.target,
                                           FullCrossEntropyFuncOptions().temperature(0.2).cosine(true));
  const Tensor expected = at::cross_entropy_loss(unit(batch.input).mm(unit(weight).t()) / 0.2, batch.target);
  EXPECT_TRUE(close(actual, expected));
  EXPECT_TRUE(
      close(torch::autograd::grad({actual}, {weight})[0], torch::autograd::grad({expected}, {weight})[0]));
}

TEST(Losses, RefuseBadArguments) {
  const TestBatch batch;
  const Tensor weight = torch::zeros({kClasses, kFeatures});
  const auto loss_of = [&](const Tensor& input, const Tensor& target, const Tensor& samples) {
    return [=] { negative_sampling_loss(input, weight, {}, target, samples); };
  };
  EXPECT_THAT(loss_of(batch.input, batch.target, torch::tensor({kClasses})), fails_with("samples holds 20"));
  EXPECT_THAT(loss_of(batch.input, batch.target - 50, torch::tensor({1})), fails_with("target holds"));
  EXPECT_THAT(loss_of({}, batch.target, torch::tensor({1})), fails_with("input is an undefined tensor"));
  EXPECT_THAT(loss_of(batch.input, {}, torch::tensor({1})), fails_with("target is an undefined tensor"));
}

TEST(Sgd, ARowsStepEqualsAutogradsAtAnyWidth) {
  torch::manual_seed(0);
  const Tensor context = torch::tensor({{0, 8, 8, 3}}, torch::kLong);
  const Tensor classes = torch::tensor({8, 0, 5, 5, 2}, torch::kLong);
  const Tensor signs = torch::tensor({-1.F, 1.F, 1.F, 1.F, 1.F});
  for (const int64_t features : {1, 7, 100, 259}) {
    const Tensor inputs = (torch::randn({9, features}) / std::sqrt(features)).requires_grad_();
    const Tensor outputs = torch::randn({9, features}).requires_grad_();
    const Tensor scores = torch::linear(inputs.index_select(0, context[0]), outputs.index_select(0, classes));
    const Tensor loss = torch::softplus(scores * signs).sum();
    loss.backward();
    const Tensor x = inputs.detach().clone();
    const Tensor y = outputs.detach().clone();
    EXPECT_TRUE(close(negative_sampling_sgd_(x, y, context, classes.slice(0, 0, 1), classes.slice(0, 1), 0.1),
                      loss, 1e-3));
    EXPECT_TRUE(close(x, inputs - 0.1 * inputs.grad(), 1e-4));
    EXPECT_TRUE(close(y, outputs - 0.1 * outputs.grad(), 1e-4));
  }
}

TEST(Sampling, UniqueDrawsReachClassesOfAnyProbability) {
  const UnigramSampler sampler(torch::tensor({1.0, 0.0, 1e-30, 2.0}, torch::kDouble), 1.0);
  const Candidates drawn = sampler->forward(torch::tensor({0}), 3, SamplingOptions().unique(true).groups(50));
  EXPECT_TRUE(std::get<0>(drawn.samples.sort(1)).eq(torch::tensor({0, 2, 3})).all().item<bool>());
  EXPECT_THAT([&] { sampler->forward(torch::tensor({0}), 4, SamplingOptions().unique(true)); },
              fails_with("only 3"));
}

}  // namespace
}  // namespace sampled::test
