#include <torch/csrc/autograd/autograd.h>

#include "zoo.h"

namespace sampled::test {
namespace {

TEST(TwoTowerLoss, EqualsItsFormulaAndAsksOnceForEachItem) {
  torch::manual_seed(0);
  const Tensor table = torch::randn({50, 4}, torch::kDouble).requires_grad_();
  const Tensor users = torch::randn({3, 4}, torch::kDouble).requires_grad_();
  const Tensor log_q = -torch::rand({50}, torch::kDouble);
  const Tensor target = torch::tensor({37, 0, 9});
  const Tensor samples = torch::tensor({{9, 41, -1, 2}});
  const Candidates drawn{samples, log_q.take(samples), log_q.take(target), /*unique=*/true};
  std::vector<Tensor> asked;
  const auto tower = [&](const Tensor& ids) { return table.index_select(0, asked.emplace_back(ids)).tanh(); };

  const Tensor seen = torch::tensor({{41, 5}, {-1, -1}, {9, -1}});
  const Tensor loss = two_tower_loss(
      users, target, drawn, tower,
      TwoTowerLossFuncOptions().ignore_index(0).temperature(0.5).reduction(torch::kSum).exclude(seen));
  ASSERT_EQ(asked.size(), 1);
  EXPECT_TRUE(asked[0].equal(torch::tensor({2, 9, 37, 41})));

  const Tensor z = users.mm(table.tanh().t()) / 0.5 - log_q;
  const Tensor expected = z[0].take(torch::tensor({37, 9, 2})).logsumexp(0) - z[0][37] +
                          z[2].take(torch::tensor({9, 41, 2})).logsumexp(0) - z[2][9];
  const auto gradients = [&](const Tensor& of) {
    return torch::cat(torch::autograd::grad({of}, {users, table}));
  };
  EXPECT_TRUE(close(loss, expected));
  EXPECT_TRUE(close(gradients(loss), gradients(expected)));
}

TEST(TwoTowerLoss, ErrorsNameTheItemAndTheTower) {
  const Tensor users = torch::ones({2, 4});
  const Tensor target = torch::tensor({3, 37});
  Candidates drawn = sample_uniform(target, 50, 8);
  const auto call = [&] { two_tower_loss(users, target, drawn, [](const Tensor&) { return Tensor(); }); };
  EXPECT_THAT(call, testing::ThrowsMessage<c10::ValueError>(testing::HasSubstr("a vector for each id")));
  drawn.target_log_q[1] = -INFINITY;
  EXPECT_THAT(call, testing::ThrowsMessage<c10::Error>(testing::HasSubstr("item 37")));
}

}  // namespace
}  // namespace sampled::test
