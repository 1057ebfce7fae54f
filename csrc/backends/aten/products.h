// The products between rows and their samples, a block at a time.
#pragma once

#include "backends/aten/batch.h"
#include "backends/aten/blocks.h"
#include "core/calls/loss.h"

namespace sampled::aten {

/// The vectors of a block's samples.
class BlockSamples {
 public:
  BlockSamples(const Classes& classes, const Block& block, const Tensor& samples)
      : classes_(classes),
        ids_(block.of_groups(samples)),
        vectors_(classes.vectors(ids_).to(classes.multiplied)) {}

  /// [groups, 1, K].
  Tensor ids() const { return ids_.unsqueeze(1); }

  /// [groups, height, K], with -infinity for an empty slot.
  Tensor score(const Tensor& inputs) const {
    return classes_.product(inputs, vectors_.mT())
        .add_(classes_.biases(ids()))
        .masked_fill_(ids().lt(0), -INFINITY);
  }

  /// [groups, height, D].
  Tensor sum(const Tensor& coefficients) const {
    return classes_.product(coefficients.masked_fill(ids().lt(0), 0), vectors_);
  }

 private:
  const Classes& classes_;
  Tensor ids_;
  Tensor vectors_;
};

/// The last results of _sampled_backward, when the table wants no gradient.
inline std::tuple<Tensor, Tensor, Tensor> no_table_gradients(const ops::SampledBackwardCall& call) {
  return {call.weight.new_empty({0}), call.bias.value_or(call.weight).new_empty({0}),
          call.slots.new_empty({0}, at::kLong)};
}

/// A copy of `samples` with -1 for those that every row that `counts` [N] excludes.
inline Tensor kept_slots(const Tensor& samples, const Tensor& exclusions, const Tensor& counts) {
  if (!exclusions.defined()) {
    return samples.clone();
  }
  const Tensor kept = samples.new_zeros(samples.sizes(), at::kBool);
  for_each_block(exclusions, samples, samples.size(1) + exclusions.size(1), [&](const Block& block) {
    const Tensor lists = block.take(exclusions);
    const Tensor ids = block.of_groups(samples).unsqueeze(1).expand({-1, lists.size(1), -1});
    block.of_groups(kept).logical_or_(
        (~is_listed(lists, ids) & block.take(counts.unsqueeze(1)).ne(0)).any(1));
  });
  return samples.where(kept, -1);
}

}  // namespace sampled::aten
