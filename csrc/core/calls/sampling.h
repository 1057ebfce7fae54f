// The calls that draw classes from a seed.
#pragma once

#include "core/checks.h"
#include "core/dispatcher.h"
#include "core/draw.h"
#include "core/groups.h"

namespace sampled::ops {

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

/// The draw of core/tiling.h.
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
  double least_share = 0.25;  ///< See inclusion_floor.

  auto fields() {
    return std::tie(seed, target, masses, order, tails, num_samples, groups, ignore_index, stream,
                    least_share);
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
