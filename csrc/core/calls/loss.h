// The calls that score samples.
#pragma once

#include "core/calls/operands.h"

namespace sampled::ops {

struct SampledObjective : Objective {
  Tensor samples;               ///< [G, K]
  OptionalTensor sample_log_q;  ///< [G, K]
  OptionalTensor target_log_q;  ///< [N, T]
  OptionalTensor log_z;         ///< [N], in the type of the arithmetic.
  bool remove_hits = false;

  auto fields() {
    return std::tuple_cat(Objective::fields(),
                          std::tie(samples, sample_log_q, target_log_q, log_z, remove_hits));
  }
};

/// The loss, and what its backward pass needs of the N x K scores.
struct SampledLossCall : SampledObjective {
  static constexpr const char* kName = "sampled::_sampled_loss";
  /// - The loss: a scalar, or [N] without a reduction.
  /// - row_weights [N]: its derivative by each row's loss, and 0 for a row that does not count.
  /// - slots [G, K], int64: the class of each column of the coefficients. A back end may reorder the samples
  ///   and merge repeats. A slot is -1 if it is spare, or if every row that counts excludes its class.
  /// - coefficients: see coefficient_width.
  /// - row_gradients [N, D]: the gradient of each row's loss by its input, or empty.
  using Result = std::tuple<Tensor, Tensor, Tensor, Tensor, Tensor>;

  bool input_gradient = false;  ///< Autograd sets it.

  auto fields() { return std::tuple_cat(SampledObjective::fields(), std::tie(input_gradient)); }
};

/// The same loss with its gradients, a block of rows at a time, so that no scores are kept.
struct BlockedLossCall : SampledObjective {
  static constexpr const char* kName = "sampled::_blocked_loss";
  /// The loss, the gradient of log_z [N] if there is one, and the results of _sampled_backward.
  using Result = std::tuple<Tensor, Tensor, Tensor, Tensor, Tensor, Tensor>;

  OptionalTensor grad;  ///< None is 1.
  std::array<bool, 3> wanted{};
  int64_t layout = 0;

  auto fields() { return std::tuple_cat(SampledObjective::fields(), std::tie(grad, wanted, layout)); }

  GradientLayout gradient_layout() const { return static_cast<GradientLayout>(layout); }
};

/// Scatters coefficients, from any back end, to the table.
struct SampledBackwardCall : Operands {
  static constexpr const char* kName = "sampled::_sampled_backward";
  /// The gradients of the input, the weight and the bias, and in a sparse layout the class of each row of the
  /// last two. What is not wanted is empty.
  using Result = std::tuple<Tensor, Tensor, Tensor, Tensor>;

  Tensor row_weights;
  Tensor slots;
  Tensor coefficients;  ///< [N, at least K + T]
  Tensor row_gradients;
  Tensor grad;
  int64_t layout = 0;
  std::array<bool, 3> wanted{};

  auto fields() {
    return std::tuple_cat(Operands::fields(),
                          std::tie(row_weights, slots, coefficients, row_gradients, grad, layout, wanted));
  }

  GradientLayout gradient_layout() const { return static_cast<GradientLayout>(layout); }
};

/// [N, K], with -infinity for an empty slot. T is 0.
struct SampledScoresCall : Operands {
  static constexpr const char* kName = "sampled::_sampled_scores";
  using Result = Tensor;

  Tensor samples;
  bool sparse = false;  ///< Only autograd reads it.

  auto fields() { return std::tuple_cat(Operands::fields(), std::tie(samples, sparse)); }
};

/// [N, D]: the vectors of each row's samples, weighted by `coefficients` [N, K]. That is the input's
/// gradient. The coefficient of an empty slot is never used.
struct SumSamplesCall : Operands {
  static constexpr const char* kName = "sampled::_sum_samples";
  using Result = Tensor;

  Tensor samples;
  Tensor coefficients;

  auto fields() { return std::tuple_cat(Operands::fields(), std::tie(samples, coefficients)); }
};

/// Sampled softmax on tiled draws, in rounds. A row whose effective sample size is under min_ess goes on to
/// four times the samples, and at last to every class. Its spread is [V].
struct RoundsLossCall : Objective {
  static constexpr const char* kName = "sampled::_growing_loss";
  /// The loss, the mean number of classes that a row scored, and the results of _sampled_backward.
  using Result = std::tuple<Tensor, Tensor, Tensor, Tensor, Tensor, Tensor>;

  Tensor seed;
  Tensor masses, order, tails;  ///< As in TiledDrawCall.
  c10::SymInt num_samples;
  c10::SymInt groups;
  double min_ess = 0;
  int64_t stream = 0;
  OptionalTensor samples, sample_log_q,
      target_log_q;     ///< A first draw with replacement, in place of the op's own.
  OptionalTensor grad;  ///< None is 1.
  std::array<bool, 3> wanted{};
  bool listed = false;  ///< Whether the table's gradients are sparse rows, which may repeat, or dense.

  auto fields() {
    return std::tuple_cat(Objective::fields(),
                          std::tie(seed, masses, order, tails, num_samples, groups, min_ess, stream, samples,
                                   sample_log_q, target_log_q, grad, wanted, listed));
  }
};

}  // namespace sampled::ops
