// The private ops that back ends implement, each as a struct of its arguments. fields() lists them in the
// order of the schema. Shapes, dtypes and devices have been checked; values are the kernels' to check.
#pragma once

#include "common/checks.h"
#include "common/draw.h"
#include "common/groups.h"
#include "common/scores.h"
#include "losses/rules.h"
#include "ops/dispatcher.h"

namespace sampled::ops {

using at::Tensor;
using OptionalTensor = std::optional<Tensor>;

/// s(c) = input . weight[c] + bias[c].
struct Operands {
  Tensor input;  ///< [N, D] in float32 or float64, with the temperature and its half of the cosine applied.
  Tensor weight;
  OptionalTensor bias;  ///< Never a view of the user's, because a view cannot pass a sparse gradient back.
  bool cosine = false;  ///< Whether the kernel scales the table's rows to unit length.
  /// [N, T]. A row counts unless all its targets are ignored. With T = 0, every row does.
  Tensor target;
  int64_t ignore_index = 0;
  /// What matrix products may round their operands to. They sum in the input's dtype.
  at::ScalarType product_type = at::kFloat;

  auto fields() { return std::tie(input, weight, bias, cosine, target, ignore_index, product_type); }

  void check_sizes(const char* op) const {
    check_size(op, "the number of classes", weight.size(0));
    check_size(op, "the number of features", weight.size(1));
    check_size(op, "rows x targets", input.size(0), std::max<int64_t>(target.size(1), 1));
  }

  /// The same, and how `samples` [G, K] divide the rows.
  Grouping check_sizes(const char* op, const Tensor& samples) const {
    check_size(op, "the size of samples", samples.size(0), samples.size(1));
    check_size(op, "rows x (samples + targets)", input.size(0), samples.size(1) + target.size(1));
    check_sizes(op);
    return {.rows = input.size(0), .groups = std::max<int64_t>(samples.size(0), 1)};
  }
};

/// What is done to the scores before they are compared.
struct Scoring : Operands {
  OptionalTensor exclude;  ///< [N, E]
  double softcap = 0;      ///< 0 is none.

  auto fields() { return std::tuple_cat(Operands::fields(), std::tie(exclude, softcap)); }
};

/// What a sampled loss and the exact one share.
struct Objective : Scoring {
  at::ArrayRef<double> rule;     ///< See losses::to_numbers.
  OptionalTensor target_weight;  ///< [N, T]; see losses::Target.
  OptionalTensor spread;         ///< The u of label smoothing: [G, K], or [V] for the exact loss.
  int64_t reduction = 0;
  bool sparse = false;  ///< Only autograd reads it.

  auto fields() {
    return std::tuple_cat(Scoring::fields(), std::tie(rule, target_weight, spread, reduction, sparse));
  }
};

struct SampledLossCall : Objective {
  static constexpr const char* kName = "sampled::_sampled_loss";
  /// - The loss: a scalar, or [N] without a reduction.
  /// - row_weights [N]: its derivative by each row's loss, and 0 for a row that does not count.
  /// - slots [G, K], int64: the class of each column of the coefficients. A back end may reorder the samples
  ///   and merge repeats. A slot is -1 if it is spare, or if every row that counts excludes its class.
  /// - coefficients: see coefficient_width.
  /// - row_gradients [N, D]: the gradient of each row's loss by its input, or empty.
  using Result = std::tuple<Tensor, Tensor, Tensor, Tensor, Tensor>;

  Tensor samples;               ///< [G, K]
  OptionalTensor sample_log_q;  ///< [G, K]
  OptionalTensor target_log_q;  ///< [N, T]
  OptionalTensor log_z;         ///< [N], in the input's dtype.
  bool remove_hits = false;
  bool input_gradient = false;  ///< Autograd sets it.

  auto fields() {
    return std::tuple_cat(Objective::fields(),
                          std::tie(samples, sample_log_q, target_log_q, log_z, remove_hits, input_gradient));
  }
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
  int64_t padded_rows() const { return std::min(weight.size(0), slots.numel() + target.numel()); }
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

/// Its rule must be an Exponential, whose shift is the largest score.
struct FullLossCall : Objective {
  static constexpr const char* kName = "sampled::_full_cross_entropy";
  /// The loss and row_weights as above, and factors [N, 2 + T]: a row's shift, its sample_scale, and the
  /// slope of each target. Last come the results of FullBackwardCall for a grad of 1, if the back end finds
  /// the wanted ones more cheaply now, and otherwise none.
  using Result = std::tuple<Tensor, Tensor, Tensor, std::vector<Tensor>>;

  std::array<bool, 3> wanted{};  ///< Autograd sets it, for a reduced loss outside a graph.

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

/// Sampled softmax on tiled draws, in rounds. A row whose effective sample size is under min_ess goes on to
/// four times the samples, and at last to every class. Its spread is [V].
struct GrowingLossCall : Objective {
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

struct TopkCall : Scoring {
  static constexpr const char* kName = "sampled::_topk";
  using Result = std::tuple<Tensor, Tensor>;

  c10::SymInt k;
  bool log_softmax = false;

  auto fields() { return std::tuple_cat(Scoring::fields(), std::tie(k, log_softmax)); }
};

struct TargetRankCall : Scoring {
  static constexpr const char* kName = "sampled::_target_rank";
  using Result = Tensor;

  bool loses_ties = false;

  auto fields() { return std::tuple_cat(Scoring::fields(), std::tie(loses_ties)); }
};

/// input [N, D] times a scalar, and with `cosine` scaled to unit length. Autograd's own formulas for this
/// make nine temporaries of the input's size, and turn a NaN in an ignored row into a NaN gradient.
struct ScaleInputCall {
  static constexpr const char* kName = "sampled::_scale_input";
  using Result = Tensor;

  Tensor input;
  Tensor scalar;
  Tensor ignored;  ///< [N]: the rows that get no gradient and give none.
  bool cosine = false;
  std::string_view op;

  auto fields() { return std::tie(input, scalar, ignored, cosine, op); }
};

struct ScaleInputBackwardCall : ScaleInputCall {
  static constexpr const char* kName = "sampled::_scale_input_backward";
  /// The input's gradient, and each row's share of the scalar's.
  using Result = std::tuple<Tensor, Tensor>;

  Tensor grad;

  auto fields() { return std::tuple_cat(ScaleInputCall::fields(), std::tie(grad)); }
};

/// Int is SymInt for callers, and int64_t for kernels.
template <typename Int = int64_t>
struct DrawCall {
  static constexpr const char* kName = "sampled::_draw";
  /// samples, sample_log_q and target_log_q.
  using Result = std::tuple<Tensor, Tensor, Tensor>;

  Tensor seed;
  Tensor target;
  int64_t distribution = 0;
  Int num_classes = 0;
  OptionalTensor table;
  OptionalTensor log_probs;
  Int num_samples = 0;
  Int groups = 0;
  bool unique = false;
  bool multi_target = false;
  int64_t ignore_index = 0;
  int64_t stream = 0;

  auto fields() {
    return std::tie(seed, target, distribution, num_classes, table, log_probs, num_samples, groups, unique,
                    multi_target, ignore_index, stream);
  }

  DistributionKind kind() const { return static_cast<DistributionKind>(distribution); }
  const char* op() const { return op_name(kind()); }
  int64_t targets_per_row() const { return multi_target ? std::max<int64_t>(target.size(-1), 1) : 1; }
  Grouping grouping() const { return {.rows = target.numel() / targets_per_row(), .groups = groups}; }
  double log_range() const { return std::log1p(static_cast<double>(num_classes)); }

  void check_sizes() const {
    check_size(op(), "num_classes", num_classes);
    check_size(op(), "groups x num_samples", groups, num_samples);
    check_size(op(), "the size of target", target.numel());
  }
};

/// A unique draw waits for the device, so it is an op of its own, which CUDA graphs leave out.
template <typename Int = int64_t>
struct UniqueDrawCall : DrawCall<Int> {
  static constexpr const char* kName = "sampled::_draw_unique";
};

/// The draw of common/tiling.h.
struct TiledDrawCall {
  static constexpr const char* kName = "sampled::_draw_tiled";
  static constexpr const char* kOp = "TiledSampler";
  using Result = DrawCall<>::Result;

  Tensor seed;
  Tensor target;
  Tensor masses;  ///< [V]: q, and at least kLeastMass.
  Tensor order;   ///< [V]: the classes by falling mass.
  Tensor tails;   ///< [V]: the mass from each place in that order on.
  c10::SymInt num_samples;
  c10::SymInt groups;
  int64_t ignore_index = 0;
  int64_t stream = 0;

  auto fields() {
    return std::tie(seed, target, masses, order, tails, num_samples, groups, ignore_index, stream);
  }
};

/// A draw with replacement for an n-gram or adaptive sampler. From the highest order down, one that knows the
/// row's context takes the share `mix` of the mass that is left. A fixed unigram has the rest, but for the
/// share of a learned one.
struct LayeredDrawCall {
  static constexpr const char* kName = "sampled::_draw_layered";
  using Result = DrawCall<>::Result;

  Tensor seed;
  Tensor target;
  OptionalTensor context;  ///< [N, C], if there are tables. Each row is then a group.
  Tensor alias;
  Tensor log_probs;
  OptionalTensor sums;  ///< An adaptive sampler's TreeDistribution.
  double learned_share = 0;
  at::TensorList tables;  ///< As in proposals.h.
  OptionalTensor mix;
  c10::SymInt num_samples;
  c10::SymInt groups;
  int64_t ignore_index = 0;
  int64_t stream = 0;

  auto fields() {
    return std::tie(seed, target, context, alias, log_probs, sums, learned_share, tables, mix, num_samples,
                    groups, ignore_index, stream);
  }

  const char* op() const { return sums.has_value() ? "AdaptiveSampler" : "NGramSampler"; }
  /// Streams 0 and 1 draw from the unigrams, 2 chooses the order, and 3 the unigram.
  int64_t stream_of(int64_t i) const { return static_cast<int64_t>(4 * static_cast<uint64_t>(stream) + i); }
};

}  // namespace sampled::ops
