// The three products between rows and their samples, a block at a time. CUDA leaves its large groups to them.
#pragma once

#include "portable/batch.h"
#include "portable/blocks.h"

namespace sampled::portable {

/// The vectors of a block's samples.
class BlockSamples {
 public:
  BlockSamples(const Classes& classes, const Block& block, const Tensor& samples)
      : classes_(classes), ids_(block.of_groups(samples)), vectors_(classes.vectors(ids_)) {}

  /// [groups, 1, K].
  Tensor ids() const { return ids_.unsqueeze(1); }

  /// [groups, height, K], with -infinity for an empty slot.
  Tensor score(const Tensor& inputs) const {
    return classes_.biases(ids())
        .baddbmm(inputs, vectors_.transpose(1, 2))
        .masked_fill_(ids().lt(0), -INFINITY);
  }

  /// [groups, height, D].
  Tensor sum(const Tensor& coefficients) const {
    return coefficients.masked_fill(ids().lt(0), 0).bmm(vectors_);
  }

 private:
  const Classes& classes_;
  Tensor ids_;
  Tensor vectors_;
};

/// Fills scores [N, K].
inline void score_samples(const ops::Operands& operands, const Tensor& samples, const Tensor& scores) {
  const Classes classes(operands);
  for_each_block(operands.input, samples, samples.size(1) + operands.input.size(1), [&](const Block& block) {
    block.put(BlockSamples(classes, block, samples).score(block.take(operands.input)), scores);
  });
}

/// Fills sums [N, D] with the samples' vectors, weighted by coefficients [N, K].
inline void sum_samples(const ops::Operands& operands, const Tensor& samples, const Tensor& coefficients,
                        const Tensor& sums) {
  const Classes classes(operands);
  for_each_block(sums, samples, samples.size(1) + sums.size(1), [&](const Block& block) {
    block.put(BlockSamples(classes, block, samples).sum(block.take(coefficients)), sums);
  });
}

/// Calls visit(block, sums) with sums [groups, K, C]: for each sample, the rows of `values` [N, C] weighted
/// by its coefficients. A large group comes in several parts.
template <typename Visit>
void for_each_sample_sum(const Tensor& values, const Tensor& samples, const Tensor& coefficients,
                         const Visit& visit) {
  const Tensor of_samples = coefficients.narrow(1, 0, samples.size(1));
  for_each_block(values, samples, samples.size(1) + values.size(1), [&](const Block& block) {
    visit(block, block.take(of_samples).transpose(1, 2).bmm(block.take(values)));
  });
}

/// The input times its row's scale. A row that does not count is 0, even if it holds a NaN.
inline Tensor scaled_input(const ops::SampledBackwardCall& call, const Tensor& scales) {
  return call.input.mul(scales).masked_fill_(call.row_weights.eq(0).unsqueeze(1), 0);
}

/// The results of _sampled_backward, before the table has a gradient.
inline ops::SampledBackwardCall::Result input_gradient_alone(const ops::SampledBackwardCall& call,
                                                             const Tensor& scales) {
  return {call.wanted[0] ? call.row_gradients.mul(scales).contiguous() : scales.new_empty({0}),
          call.weight.new_empty({0}), call.bias.value_or(call.weight).new_empty({0}),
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

}  // namespace sampled::portable
