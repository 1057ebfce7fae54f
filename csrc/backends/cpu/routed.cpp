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
          draw.blocks.const_data_ptr<int32_t>(),
          draw.corrections.const_data_ptr<float>(),
          spread};
}

/// A counting sort of the slots. Each thread takes a run of the rows.
template <typename T>
BlockPairs pairs_by_block(const BlockBatch<T>& batch) {
  check_size(ops::kRoutedName, "rows x drawn blocks", batch.rows, batch.slots);
  const std::vector rows = batch.counted_rows(0, batch.rows);
  const int64_t runs =
      std::clamp<int64_t>(std::ssize(rows) / grain_for(8 * batch.slots), 1, available_threads());
  std::vector places(runs, std::vector<int32_t>(batch.num_blocks));
  const auto for_each_pair = [&](const auto& visit) {
    at::parallel_for(0, runs, 1, [&](int64_t begin, int64_t end) {
      for (int64_t run = begin; run < end; ++run) {
        for (int64_t i = run * std::ssize(rows) / runs; i < (run + 1) * std::ssize(rows) / runs; ++i) {
          for (int64_t slot = rows[i] * batch.slots; slot < (rows[i] + 1) * batch.slots; ++slot) {
            if (batch.blocks[slot] >= 0) {
              visit(rows[i], slot, places[run].at(batch.blocks[slot]));
            }
          }
        }
      }
    });
  };
  for_each_pair([](int64_t /*row*/, int64_t /*slot*/, int32_t& count) { ++count; });
  BlockPairs pairs{.starts = std::vector<int32_t>(batch.num_blocks + 1)};
  for (int64_t block = 0; block < batch.num_blocks; ++block) {
    int32_t& end = pairs.starts[block + 1] = pairs.starts[block];
    for (std::vector<int32_t>& own : places) {
      const int32_t count = std::exchange(own[block], end);
      end += count;
    }
  }
  pairs.slots = Buffer<int32_t>(pairs.starts.back());
  pairs.rows = Buffer<int64_t>(pairs.starts.back());
  for_each_pair([&](int64_t row, int64_t slot, int32_t& place) {
    pairs.slots[place] = static_cast<int32_t>(slot);
    pairs.rows[place++] = row;
  });
  return pairs;
}

/// The rows that are scored together. Blocks read their inputs at random, so those should stay in a cache,
/// but each part must repay a pass over the table. A gradient of a half type is rounded once for each part.
template <typename T>
int64_t rows_in_part(const BlockBatch<T>& batch) {
  constexpr int64_t kCachedBytes = 4 << 20;
  constexpr int64_t kRowsPerBlock = 128;
  const auto bytes = static_cast<int64_t>(sizeof(T));
  int64_t most = cpu_kept_bytes / 2 / (batch.slots * batch.block_size * bytes);
  if (batch.weight.dtype == c10::CppTypeToScalarType<T>::value) {
    most = std::min(most, std::max(kCachedBytes / (batch.features() * bytes),
                                   kRowsPerBlock * batch.num_blocks / batch.slots));
  }
  return at::divup(batch.rows, std::max<int64_t>(at::divup(batch.rows, std::max<int64_t>(most, 1)), 1));
}

/// Calls visit(part, its pairs, its first row, its place in `scores` or null) for parts of the batch, and at
/// least once. `scores` may have room for only the first parts.
template <typename T, typename Visit>
void for_each_part(const BlockBatch<T>& batch, const Tensor& scores, const Visit& visit) {
  const int64_t step = rows_in_part(batch);
  const int64_t width = batch.slots * batch.block_size;
  for (int64_t first = 0; first == 0 || first < batch.rows; first += std::max<int64_t>(step, 1)) {
    BlockBatch<T> part = batch;
    part.rows = std::min(step, batch.rows - first);
    part.input = batch.input_of(first);
    part.target += first;
    part.blocks += first * batch.slots;
    part.corrections += 2 * first * batch.slots;
    Buffer<float> words;
    if constexpr (std::is_same_v<T, float>) {
      words = batch.rounds ? SAMPLED_KERNEL(pair_inputs)(part) : Buffer<float>();
      part.words = words.get();
    }
    const bool is_kept = (first + part.rows) * width <= scores.numel();
    visit(part, pairs_by_block(part), first, is_kept ? scores.data_ptr<T>() + first * width : nullptr);
  }
}

ops::RoutedLossCall::Result routed_loss(const ops::RoutedLossCall& call, const ops::BlockDraw& draw) {
  return with_precision(call.input, [&]<typename T>(T /*type*/) {
    BatchTensors<T> tensors(ops::kRoutedName, call);
    const Objective<T> objective = tensors.objective(call);
    const BlockBatch<T> batch = with_blocks(tensors.batch(), draw, objective.spread);
    const at::ScalarType dtype = call.input.scalar_type();
    const Tensor losses = empty_pooled({batch.rows}, dtype).zero_();
    const Tensor factors = empty_pooled({batch.rows, routing::kFactors}, dtype).zero_();
    const int64_t width = batch.slots * batch.block_size;
    const int64_t fitting = call.may_keep ? cpu_kept_bytes / (width * losses.element_size()) : 0;
    const int64_t kept = batch.rows <= fitting ? batch.rows : fitting - fitting % rows_in_part(batch);
    const Tensor scores = empty_pooled({kept * width}, dtype);
    for_each_part(batch, scores,
                  [&](const BlockBatch<T>& part, const BlockPairs& pairs, int64_t first, T* own) {
                    Objective<T> shifted = objective;
                    shifted.target_weight += objective.target_weight != nullptr ? first : 0;
                    SAMPLED_KERNEL(block_losses<T>)(part, pairs, shifted, losses.data_ptr<T>() + first,
                                                    factors.data_ptr<T>() + first * routing::kFactors, own);
                  });
    const auto [loss, row_weights] = tensors.reduce(losses, call.reduction);
    return std::tuple(loss, row_weights, factors, scores);
  });
}

ops::RoutedBackwardCall::Result routed_backward(const ops::RoutedBackwardCall& call,
                                                const ops::BlockDraw& draw) {
  return with_precision(call.input, [&]<typename T>(T /*type*/) {
    BatchTensors<T> tensors(ops::kRoutedName, call);
    const int64_t classes = call.weight.size(0);
    const Tensor input = empty_gradient(call.wanted[0], call.input, call.input.size(0)).zero_();
    const Tensor weight =
        call.into.defined() ? call.into : empty_gradient(call.wanted[1], call.weight, classes);
    const Tensor bias = empty_gradient(call.wanted[2], call.bias.value_or(call.weight), classes).zero_();
    const Buffer<T> scales = tensors.row_scales(call.grad, call.row_weights);
    const T* factors = tensors.reals(call.factors);
    for_each_part(with_blocks(tensors.batch(), draw, tensors.reals(call.spread)),
                  as_array(call.scores, call.input.scalar_type()),
                  [&](const BlockBatch<T>& part, const BlockPairs& pairs, int64_t first, T* own) {
                    const BlockGradientProblem<T> problem{
                        part,
                        factors + first * routing::kFactors,
                        own,
                        own != nullptr && call.is_last,
                        &scales[first],
                        call.wanted[0] ? input.data_ptr<T>() + first * part.features() : nullptr,
                        {as_table(weight), as_table(bias)}};
                    SAMPLED_KERNEL(block_gradients<T>)(problem, pairs, first > 0 || call.into.defined());
                  });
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
