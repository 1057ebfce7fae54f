// The calls that score every class.
#pragma once

#include "core/calls/operands.h"

namespace sampled::ops {

/// Its rule must be an Exponential, whose shift is the largest score.
struct FullLossCall : Objective {
  static constexpr const char* kName = "sampled::_full_cross_entropy";
  /// The loss and row_weights of SampledLossCall, and factors [N, 2 + T]: a row's shift, its sample_scale,
  /// and each target's slope. Last come the results of FullBackwardCall for a grad of 1, if any is wanted.
  /// The CPU gives none where that would be no cheaper, and otherwise all in the type of the arithmetic.
  using Result = std::tuple<Tensor, Tensor, Tensor, std::vector<Tensor>>;

  std::array<bool, 3> wanted{};  ///< Autograd sets it.

  auto fields() { return std::tuple_cat(Objective::fields(), std::tie(wanted)); }
};

struct FullBackwardCall : Scoring {
  static constexpr const char* kName = "sampled::_full_cross_entropy_backward";
  /// The gradients of the input, the weight and the bias.
  using Result = std::tuple<Tensor, Tensor, Tensor>;

  OptionalTensor spread;
  Tensor row_weights;
  Tensor factors;
  Tensor grad;
  std::array<bool, 3> wanted{};

  auto fields() {
    return std::tuple_cat(Scoring::fields(), std::tie(spread, row_weights, factors, grad, wanted));
  }
};

struct TopkCall : Scoring {
  static constexpr const char* kName = "sampled::_topk";
  using Result = std::tuple<Tensor, Tensor>;

  c10::SymInt k;
  bool log_softmax = false;

  auto fields() { return std::tuple_cat(Scoring::fields(), std::tie(k, log_softmax)); }
};

/// Compares each target with its rivals: all other classes that are not excluded, be they targets or not.
struct RivalsCall : Scoring {
  static constexpr const char* kName = "sampled::_count_rivals";
  /// [N, T, 4]: the rivals that score higher, those that tie with a lower id and with a higher id, and 1 if
  /// the target is itself excluded. An ignored target has zeros. A NaN on either side counts as a higher
  /// score, so that a broken model does not rank well.
  using Result = Tensor;
  static constexpr int64_t kCounts = 4;

  /// Back ends spare a row's targets from its exclusions. These arguments leave the exclusions whole.
  Scoring without_targets() const {
    Scoring others = *this;
    others.target = target.narrow(1, 0, 0);
    return others;
  }
};

}  // namespace sampled::ops
