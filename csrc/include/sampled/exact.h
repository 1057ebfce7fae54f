// Functions of all V scores that never hold N x V numbers.
//
// input [..., D], weight [V, D], bias [V], [V, 1] or undefined, target [...] or [..., T].
// s(c) = input . weight[c] / temperature + bias[c].
#pragma once

#include <sampled/macros.h>
#include <sampled/options.h>

#include <optional>
#include <string>
#include <tuple>

namespace sampled {

struct FullCrossEntropyFuncOptions : detail::SoftmaxLossOptions<FullCrossEntropyFuncOptions> {};

/// log(sum over all classes of exp s(c)) - s(target). A sparse gradient lists every class.
SAMPLED_API at::Tensor full_cross_entropy(const at::Tensor& input, const at::Tensor& weight,
                                          const at::Tensor& bias, const at::Tensor& target,
                                          const FullCrossEntropyFuncOptions& options = {});

struct TopkFuncOptions : detail::ScoreOptions<TopkFuncOptions>, detail::SoftcapOption<TopkFuncOptions> {
  /// Whether to return log-probabilities rather than scores.
  TORCH_ARG(bool, log_softmax) = false;
};

/// The k highest scores [..., k], falling, and their classes. Ties go to the lower class. If exclusions leave
/// fewer than k classes, the rest are -1 with the score -infinity. The scores have no gradient.
SAMPLED_API std::tuple<at::Tensor, at::Tensor> topk(const at::Tensor& input, const at::Tensor& weight,
                                                    const at::Tensor& bias, int64_t k,
                                                    const TopkFuncOptions& options = {});

struct TargetRankFuncOptions : detail::ScoreOptions<TargetRankFuncOptions>,
                               detail::SoftcapOption<TargetRankFuncOptions> {
  TORCH_ARG(int64_t, ignore_index) = -100;
  /// The target's place among the classes of its score. "random" spreads the targets evenly over those
  /// places, without a generator. "mean" is the middle, as a floating number. "worst" is the last place, and
  /// "index" the one that topk gives.
  TORCH_ARG(std::string, ties) = "random";
  /// Whether to rank a target that is in `exclude`, as when that lists all true answers. Otherwise it is a
  /// miss, since topk would not offer it. If this is unset, several targets that all miss are an error.
  TORCH_ARG(std::optional<bool>, keep_targets);
};

/// How many classes come before each target, without the excluded ones: 0 is the best. An ignored target and
/// a miss have 2^31 - 1. Leave the ignored ones out before you average. A NaN score counts against the
/// target.
SAMPLED_API at::Tensor target_rank(const at::Tensor& input, const at::Tensor& weight, const at::Tensor& bias,
                                   const at::Tensor& target, const TargetRankFuncOptions& options = {});

}  // namespace sampled
