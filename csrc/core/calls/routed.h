// The calls of linear_cross_entropy. The classes lie in C blocks of S, and each row scores K slots of blocks.
#pragma once

#include "core/calls/operands.h"
#include "core/routing.h"

namespace sampled::ops {

/// The blocks that each row scores. Slot 0 holds the target's.
struct BlockDraw {
  Tensor members;  ///< [C, S], int32: every class once, and -1.
  Tensor blocks;   ///< [N, K], int32; -1 is an empty slot.
  /// [N, 2, K], float32: what is added to a slot's scores, first for the gradient and then for the estimate
  /// of log Z. It is -infinity where the slot does not count.
  Tensor corrections;

  auto fields() { return std::tie(members, blocks, corrections); }
};

/// A draw as it passes between ops. `blocks` and `corrections` are flat, and may have room to spare, since a
/// compiled graph needs static shapes.
struct FlatDraw : BlockDraw {
  Tensor slots;  ///< K, as a scalar on the CPU. 0 stands for the exact loss.

  auto fields() { return std::tuple_cat(BlockDraw::fields(), std::tie(slots)); }

  BlockDraw shaped(int64_t rows) const {
    const auto size = slots.item<int64_t>();
    return {members, blocks.narrow(0, 0, rows * size).view({rows, size}),
            corrections.narrow(0, 0, 2 * rows * size).view({rows, 2, size})};
  }
};

/// Looks after the state, chooses K and draws. The results are the fields of a FlatDraw.
struct RouteCall : Scoring {
  static constexpr const char* kName = "sampled::_route";
  using Result = std::tuple<Tensor, Tensor, Tensor, Tensor>;

  at::TensorList state;
  Tensor seed;              ///< On the CPU.
  int64_t fixed_slots = 0;  ///< 0 leaves K to the noise.
  c10::SymInt room;         ///< The results have room for this many slots a row, or for K if that is more.

  auto fields() { return std::tuple_cat(Scoring::fields(), std::tie(state, seed, fixed_slots, room)); }
};

struct RoutedLossCall : Objective {
  static constexpr const char* kName = "sampled::_routed_loss";
  /// The loss and row_weights of SampledLossCall, factors [N, routing::kFactors], and scores in the back
  /// end's own order, of as many rows as it has kept.
  using Result = std::tuple<Tensor, Tensor, Tensor, Tensor>;

  FlatDraw draw;
  bool may_keep = false;

  auto fields() { return std::tuple_cat(Objective::fields(), draw.fields(), std::tie(may_keep)); }
};

struct RoutedBackwardCall : Scoring {
  static constexpr const char* kName = "sampled::_routed_loss_backward";
  /// The gradients of the input, the weight and the bias.
  using Result = std::tuple<Tensor, Tensor, Tensor>;

  OptionalTensor spread;
  FlatDraw draw;
  Tensor row_weights;
  Tensor factors;
  Tensor scores;
  Tensor grad;
  std::array<bool, 3> wanted{};

  // An eager backward pass calls the kernel itself, and may let it write to its arguments.
  Tensor into;           ///< If it is defined, the weight's gradient is added to it.
  bool is_last = false;  ///< Whether the scores may be used up.

  auto fields() {
    return std::tuple_cat(Scoring::fields(), std::tie(spread), draw.fields(),
                          std::tie(row_weights, factors, scores, grad, wanted));
  }
};

/// What a back end does for those ops.
struct BlockKernels {
  /// Writes the scores of the classes `ids`, or -infinity for -1, to `scores` [N, ids], of any strides.
  void (*score)(const Scoring& rows, const Tensor& ids, const Tensor& scores);

  /// Fills the draw's blocks and corrections. The classes of `router` are the blocks.
  ///
  /// A row's K - 1 draws first take the blocks that are likely enough to be taken for certain. The other
  /// blocks lie on a circle, each as long as it is likely. It is cut into equal arcs, and each of the other
  /// draws takes a point of its own arc. For the gradient, the target's block takes the place of the draw
  /// from an arc in which it lies. That is the draw given that it holds the target, under which the mean
  /// gradient of sampled softmax is 0 at the true model. For log Z, the target's block stands for itself
  /// alone.
  void (*draw)(const Operands& router, uint64_t seed, const BlockDraw& draw);

  RoutedLossCall::Result (*loss)(const RoutedLossCall& call, const BlockDraw& draw);
  RoutedBackwardCall::Result (*backward)(const RoutedBackwardCall& call, const BlockDraw& draw);
};

inline constexpr const char* kRoutedName = "linear_cross_entropy";

}  // namespace sampled::ops
