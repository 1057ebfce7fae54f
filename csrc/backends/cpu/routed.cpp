// linear_cross_entropy on the CPU: checks values, allocates the results and calls the kernels.
#include "backends/cpu/routed.h"

#include <numeric>

#include "backends/cpu/batch.h"
#include "backends/cpu/routed_kernels.h"
#include "core/budget.h"

namespace sampled::cpu {
namespace {

using at::Tensor;

void score_classes(const ops::Scoring& rows, const Tensor& ids, const Tensor& scores) {
  with_precision(rows.input, [&]<typename T>(T /*type*/) {
    BatchTensors<T> tensors(ops::kRoutedName, rows);
    SAMPLED_KERNEL(score_listed<T>)(tensors.batch(), {tensors.padded_ids("state", ids), size_t(ids.numel())},
                                    scores.data_ptr<T>(), scores.stride(0), scores.stride(1));
  });
}

void draw_for_rows(const ops::Operands& router, uint64_t seed, const ops::BlockDraw& draw) {
  const BatchTensors<float> tensors(ops::kRoutedName, router);
  SAMPLED_KERNEL(draw_blocks)(tensors.batch(), seed, draw.blocks.size(1), draw.blocks.data_ptr<int32_t>(),
                              draw.corrections.data_ptr<float>());
}

/// The members come from a state, which may have been read from a damaged file.
template <typename T>
BlockBatch<T> with_blocks(const Batch<T>& batch, const ops::BlockDraw& draw, const T* spread) {
  const std::span members(draw.members.const_data_ptr<int32_t>(), draw.members.numel());
  std::vector<uint8_t> seen(batch.weight.rows);
  int64_t found = 0;
  bool whole = draw.members.is_contiguous() && draw.members.size(1) % 16 == 0;
  for (const int32_t c : members) {
    if (c >= 0 && c < batch.weight.rows && std::exchange(seen[c], 1) == 0) {
      ++found;
    } else {
      whole &= c == -1;
    }
  }
  TORCH_CHECK(whole && found == batch.weight.rows, ops::kRoutedName,
              ": the state is damaged: its blocks do not hold every class once. Make a new one.");
  return {batch,
          members.data(),
          draw.members.size(0),
          draw.members.size(1),
          draw.blocks.size(1),
          draw.corrections.const_data_ptr<float>(),
          spread};
}

/// A counting sort of the slots of the rows in [first, last).
template <typename T>
BlockPairs pairs_by_block(const BlockBatch<T>& batch, const ops::BlockDraw& draw, int64_t first,
                          int64_t last) {
  check_size(ops::kRoutedName, "rows x drawn blocks", batch.rows, batch.slots);
  const auto* blocks = draw.blocks.const_data_ptr<int32_t>();
  const std::vector rows = batch.counted_rows(first, last);
  const auto for_each_pair = [&](const auto& visit) {
    for (const int64_t row : rows) {
      for (int64_t slot = row * batch.slots; slot < (row + 1) * batch.slots; ++slot) {
        if (blocks[slot] >= 0) {
          visit(row, slot, blocks[slot]);
        }
      }
    }
  };
  BlockPairs pairs{.starts = std::vector<int32_t>(batch.num_blocks + 1)};
  for_each_pair([&](int64_t /*row*/, int64_t /*slot*/, int32_t block) { ++pairs.starts.at(block + 1); });
  std::partial_sum(pairs.starts.begin(), pairs.starts.end(), pairs.starts.begin());
  pairs.slots.resize(pairs.starts.back());
  pairs.rows.resize(pairs.starts.back());
  std::vector next = pairs.starts;
  for_each_pair([&](int64_t row, int64_t slot, int32_t block) {
    pairs.slots[next[block]] = static_cast<int32_t>(slot);
    pairs.rows[next[block]++] = row;
  });
  return pairs;
}

/// The rows whose scores may be held at once. The backward pass holds their derivatives beside them.
template <typename T>
int64_t rows_in_memory(const BlockBatch<T>& batch) {
  return std::max<int64_t>(cpu_kept_bytes / 2 / (batch.slots * batch.block_size * sizeof(T)), 1);
}

ops::RoutedLossCall::Result routed_loss(const ops::RoutedLossCall& call, const ops::BlockDraw& draw) {
  return with_precision(call.input, [&]<typename T>(T /*type*/) {
    BatchTensors<T> tensors(ops::kRoutedName, call);
    const Objective<T> objective = tensors.objective(call);
    const BlockBatch<T> batch = with_blocks(tensors.batch(), draw, objective.spread);
    const at::ScalarType dtype = call.input.scalar_type();
    const Tensor losses = empty_pooled({batch.rows}, dtype).zero_();
    const Tensor factors = empty_pooled({batch.rows, routing::kFactors}, dtype).zero_();
    const bool keeps = call.may_keep && batch.rows <= rows_in_memory(batch);
    const Tensor scores = empty_pooled({keeps ? draw.blocks.numel() * batch.block_size : 0}, dtype);
    SAMPLED_KERNEL(block_losses<T>)(batch, pairs_by_block(batch, draw, 0, batch.rows), objective,
                                    losses.data_ptr<T>(), factors.data_ptr<T>(),
                                    keeps ? scores.data_ptr<T>() : nullptr);
    const auto [loss, row_weights] = tensors.reduce(losses, call.reduction);
    return std::tuple(loss, row_weights, factors, scores);
  });
}

ops::RoutedBackwardCall::Result routed_backward(const ops::RoutedBackwardCall& call,
                                                const ops::BlockDraw& draw) {
  return with_precision(call.input, [&]<typename T>(T /*type*/) {
    BatchTensors<T> tensors(ops::kRoutedName, call);
    const int64_t rows = call.input.size(0);
    const Tensor input = empty_gradient(call.wanted[0], call.input, rows).zero_();
    const Tensor weight = empty_gradient(call.wanted[1], call.weight, call.weight.size(0));
    const Tensor bias = empty_gradient(call.wanted[2], call.bias.value_or(call.weight), call.weight.size(0));
    const Buffer<T> scales = tensors.row_scales(call.grad, call.row_weights);
    const bool kept = call.scores.numel() > 0;
    const BlockGradientProblem<T> problem{with_blocks(tensors.batch(), draw, tensors.reals(call.spread)),
                                          tensors.reals(call.factors),
                                          kept ? tensors.reals(call.scores) : nullptr,
                                          scales.get(),
                                          call.wanted[0] ? input.data_ptr<T>() : nullptr,
                                          {as_table(weight), as_table(bias)}};
    const int64_t step = kept ? rows : rows_in_memory(problem);
    for (int64_t first = 0; first == 0 || first < rows; first += step) {
      SAMPLED_KERNEL(block_gradients<T>)(
          problem, pairs_by_block(problem, draw, first, std::min(first + step, rows)), first > 0);
    }
    return std::tuple(input, weight, bias);
  });
}

}  // namespace

const ops::BlockKernels& block_kernels() {
  static constexpr ops::BlockKernels kKernels{score_classes, draw_for_rows, routed_loss, routed_backward};
  return kKernels;
}

Tensor split_into_blocks(const Tensor& features, int64_t size, uint64_t seed) {
  const Tensor points = as_array(features, at::kFloat);
  Tensor members = empty_pooled({at::divup(points.size(0), size), size}, at::kInt).fill_(-1);
  const std::span ids(members.data_ptr<int32_t>(), points.size(0));
  std::iota(ids.begin(), ids.end(), 0);
  SAMPLED_KERNEL(order_by_closeness)(as_table(points), size, seed, ids);
  return members;
}

}  // namespace sampled::cpu
