// Sampled softmax over blocks of classes, in plain ATen. The slots that drew a block fill tiles of equal
// height, and each tile is one product of a batch. There are as many tiles as the most uneven loads would
// need, so nothing waits for the device.
#include "backends/aten/routed.h"

#include <ATen/ops/cat.h>
#include <ATen/ops/constant_pad_nd.h>

#include "backends/aten/batch.h"
#include "backends/aten/block_draw.h"
#include "backends/aten/segments.h"

namespace sampled::aten {
namespace {

/// Some tiles. A spare place has the slot N x K and the row N, whose input is 0.
struct BlockTiles {
  Tensor blocks;   // [tiles]
  Tensor slots;    // [tiles x height]
  Tensor rows;     // The same.
  Tensor classes;  // [tiles, S], with class 0 for the padding.
  Tensor inputs;   // [tiles, height, D]
  Tensor vectors;  // [tiles, S, D]
  Tensor scores;   // [tiles, height, S]
  Tensor cap_slopes;
  Tensor is_target;  // Like scores, and only ever true in a row's own block.

  /// The elements of a vector that has a spare one, as [tiles, height, 1].
  Tensor pick(const Tensor& values, const Tensor& places) const {
    return values.index_select(0, places).view({blocks.size(0), -1, 1});
  }
};

Tensor with_spare(const Tensor& vector, double value) {
  return at::constant_pad_nd(vector.flatten(), {0, 1}, value);
}

class BlockSweep {
 public:
  BlockSweep(const ops::Scoring& call, const ops::BlockDraw& draw)
      : call_(call), draw_(draw), classes_(call), targets_(checked_targets(ops::kRoutedName, call)) {
    const int64_t num_blocks = draw.members.size(0);
    const int64_t pairs = draw.blocks.numel();
    const int64_t height = draw.members.size(1);
    const auto ids = targets_.options();
    const Tensor drawn = draw.blocks.flatten();
    const Segments sorted(drawn.masked_fill(drawn.lt(0), num_blocks), num_blocks);
    const Tensor starts = at::searchsorted(sorted.keys, at::arange(num_blocks + 1, sorted.keys.options()));
    const Tensor counts = starts.diff().add_(height - 1).div_(height, "floor");
    const Tensor ends = counts.cumsum(0);
    const Tensor tiles = at::arange(std::min(pairs, pairs / height + num_blocks), ids);
    blocks_ = at::searchsorted(ends, tiles.add(1)).clamp_max_(num_blocks - 1);
    const Tensor first = tiles.sub(ends.sub(counts).take(blocks_)).mul_(height).add_(starts.take(blocks_));
    const Tensor places = first.unsqueeze(1).add(at::arange(height, ids));
    const Tensor spare = places.ge(starts.take(blocks_.add(1)).unsqueeze(1));
    slots_ = sorted.order.take(places.masked_fill(spare, 0)).masked_fill_(spare, pairs);
    inputs_ =
        at::constant_pad_nd(call.input.to(classes_.multiplied).masked_fill(targets_.lt(0), 0), {0, 0, 0, 1});
    slot_targets_ = with_spare(at::constant_pad_nd(targets_, {0, draw.blocks.size(1) - 1}, -2), -2);
  }

  const Classes& classes() const { return classes_; }
  /// [N]
  Tensor counts() const { return targets_.squeeze(1).ge(0); }

  template <typename Visit>
  void run(const Visit& visit) const {
    const int64_t size = draw_.members.size(1);
    const int64_t tile_bytes = size * (6 * inputs_.size(1) * inputs_.element_size() + 32 * size);
    for_each_chunk(blocks_.size(0), block_bytes(inputs_) / 2 / tile_bytes, [&](int64_t first, int64_t count) {
      BlockTiles tiles{blocks_.narrow(0, first, count), slots_.narrow(0, first, count).flatten()};
      tiles.rows = tiles.slots.div(draw_.blocks.size(1), "floor");
      const Tensor members = draw_.members.index_select(0, tiles.blocks).to(at::kLong);
      tiles.classes = members.clamp_min(0);
      tiles.inputs = inputs_.index_select(0, tiles.rows).view({count, size, -1});
      tiles.vectors = classes_.vectors(tiles.classes);
      const Tensor biases = classes_.biases(tiles.classes).masked_fill_(members.lt(0), -INFINITY);
      tiles.scores = multiply(tiles.inputs, tiles.vectors.mT()).add_(biases.unsqueeze(1));
      tiles.cap_slopes = cap_scores(tiles.scores, call_.softcap);
      tiles.is_target = tiles.pick(slot_targets_, tiles.slots).eq(members.unsqueeze(1));
      visit(tiles);
    });
  }

 private:
  const ops::Scoring& call_;
  const ops::BlockDraw& draw_;
  Classes classes_;
  Tensor targets_, blocks_, slots_, inputs_, slot_targets_;
};

Smoothing smoothing_of(const BlockTiles& tiles, const OptionalTensor& spread) {
  return {tiles.scores, spread.has_value() ? spread->take(tiles.classes).unsqueeze(1) : Tensor()};
}

ops::RoutedLossCall::Result routed_loss(const ops::RoutedLossCall& call, const ops::BlockDraw& draw) {
  const BlockSweep sweep(call, draw);
  const int64_t rows = call.input.size(0);
  // For each slot: its log Z, its target's score, and the two sums of label smoothing.
  const Tensor sums = call.input.new_zeros({4, draw.blocks.numel() + 1}, call.arithmetic());
  sweep.run([&](const BlockTiles& tiles) {
    sums[0].index_copy_(0, tiles.slots, tiles.scores.logsumexp(2).flatten());
    sums[1].index_copy_(0, tiles.slots, tiles.scores.where(tiles.is_target, 0).sum(2).flatten());
    if (const Smoothing smoothing = smoothing_of(tiles, call.spread); smoothing.each.defined()) {
      sums[2].index_copy_(0, tiles.slots, smoothing.spread.flatten());
      sums[3].index_copy_(0, tiles.slots, smoothing.pull.flatten());
    }
  });
  const Tensor slots = sums.slice(1, 0, -1).unflatten(1, draw.blocks.sizes());
  const Tensor corrections = draw.corrections.to(call.arithmetic());
  const Tensor log_z = slots[0].unsqueeze(1).add(corrections).logsumexp(2);
  const Tensor smoothing = slots.slice(0, 2).mul(corrections.select(1, 1).exp()).sum(2);
  const Tensor weight = call.target_weight.value_or(sums.new_ones({rows, 1})).to(call.arithmetic());
  const auto rule = std::get<losses::ImportanceSampled>(losses::from_numbers(call.rule));
  const Sloped<Tensor> penalty = rule.penalty<Tensor>(log_z.select(1, 1), smoothing[0]);
  const Tensor losses =
      weight.squeeze(1) * (log_z.select(1, 1) - slots[1].select(1, 0)) + penalty.value - smoothing[1];
  const Tensor counts = sweep.counts();
  const Tensor row_weights = weights_of_rows(counts, call.arithmetic(), call.reduction);
  return {reduce(losses.where(counts, 0), row_weights, call.reduction), row_weights,
          at::cat({log_z, weight, penalty.slope.unsqueeze(1)}, 1).where(counts.unsqueeze(1), 0),
          sums.new_empty({0})};
}

/// Adds each tile's gradient of its classes' vectors to `weights`.
void add_table_gradient(const BlockTiles& tiles, const Tensor& values, const Tensor& weights) {
  Tensor sums = multiply(values.mT(), tiles.inputs, weights.new_empty(tiles.vectors.sizes()));
  if (weights.element_size() < 4) {
    // A block's first tile takes the sum of all its tiles, which rounds once and not once for each.
    const Tensor same = tiles.blocks.unsqueeze(1).eq(tiles.blocks);
    same.logical_and_(same.tril(-1).any(1, true).logical_not_());
    const Tensor flat = sums.flatten(1).unsqueeze(0);
    sums = multiply(same.to(sums.dtype()).unsqueeze(0), flat, flat.new_empty(flat.sizes()));
  }
  weights.index_add_(0, tiles.classes.flatten(), sums.view({-1, weights.size(1)}));
}

ops::RoutedBackwardCall::Result routed_backward(const ops::RoutedBackwardCall& call,
                                                const ops::BlockDraw& draw) {
  const BlockSweep sweep(call, draw);
  const Classes& classes = sweep.classes();
  const int64_t rows = call.input.size(0);
  const int64_t size = call.weight.size(0);
  const Tensor bias = call.bias.value_or(call.weight);
  const Tensor inputs = zero_gradient(call.wanted[0], call.input, rows + 1, classes.dtype);
  const bool in_place = call.into.defined() && call.into.scalar_type() == classes.summed(size);
  const Tensor weights =
      in_place ? call.into : zero_gradient(call.wanted[1], call.weight, size, classes.summed(size));
  const Tensor biases = zero_gradient(call.wanted[2], bias, size, classes.dtype);

  const Tensor scales = row_scales(call.grad, call.row_weights);
  const Tensor corrections = draw.corrections.to(classes.dtype);
  const auto shifts = [&](int64_t which) {
    return with_spare(corrections.select(1, which) - call.factors.narrow(1, which, 1), -HUGE_VAL);
  };
  const auto slopes = [&](int64_t which) {
    return with_spare(call.factors.narrow(1, 2 + which, 1) * scales, 0);
  };
  const std::array shift{shifts(0), shifts(1)};
  const std::array slope{slopes(0), slopes(1)};
  const Tensor stands_for = with_spare(corrections.select(1, 1).exp() * scales, 0);
  sweep.run([&](const BlockTiles& tiles) {
    const auto shares = [&](int which) {
      return tiles.scores.add(tiles.pick(shift[which], tiles.slots)).exp_();
    };
    Tensor values = shares(0).sub_(tiles.is_target.to(classes.dtype)).mul_(tiles.pick(slope[0], tiles.rows));
    values.addcmul_(shares(1), tiles.pick(slope[1], tiles.rows));
    if (call.spread.has_value()) {
      values.addcmul_(smoothing_of(tiles, call.spread).each, tiles.pick(stands_for, tiles.slots), -1);
    }
    if (tiles.cap_slopes.defined()) {
      values.mul_(tiles.cap_slopes);
    }
    if (call.wanted[2]) {
      biases.view(-1).index_add_(0, tiles.classes.flatten(), values.sum(1).flatten());
    }
    values = values.to(classes.multiplied);
    if (call.wanted[0]) {
      inputs.index_add_(0, tiles.rows, multiply(values, tiles.vectors).flatten(0, 1));
    }
    if (call.wanted[1]) {
      add_table_gradient(tiles, values, weights);
    }
  });
  if (call.into.defined() && !in_place) {
    call.into.add_(weights);
  }
  return {inputs.slice(0, 0, rows).to(call.input.scalar_type()), weights.to(call.weight.scalar_type()),
          biases.to(bias.scalar_type())};
}

}  // namespace

const ops::BlockKernels& block_kernels() {
  static constexpr ops::BlockKernels kKernels{score_classes, draw_blocks, routed_loss, routed_backward};
  return kKernels;
}

}  // namespace sampled::aten
