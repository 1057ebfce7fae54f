// The kernels of linear_cross_entropy. core/calls/routed.h describes their arguments.
#pragma once

#include "backends/cpu/dispatch.h"
#include "backends/cpu/memory.h"
#include "backends/cpu/problem.h"

namespace sampled::cpu {

/// scores[row * row_step + i * step] is the row's score for ids[i].
SAMPLED_DECLARE_KERNEL(template <typename T> void score_listed(const Batch<T>& batch,
                                                               std::span<const int64_t> ids, T* scores,
                                                               int64_t row_step, int64_t step))

/// Orders the classes `ids` so that each run of `size` has close rows of `features`.
SAMPLED_DECLARE_KERNEL(void order_by_closeness(const Table& features, int64_t size, uint64_t seed,
                                               std::span<int32_t> ids))

SAMPLED_DECLARE_KERNEL(void draw_blocks(const Batch<float>& router, uint64_t seed, int64_t slots,
                                        int32_t* blocks, float* corrections))

/// What Batch::words points to.
SAMPLED_DECLARE_KERNEL(Buffer<float> pair_inputs(const Batch<float>& batch))

/// The slots of some rows, by block. Within a block they are in the order of the rows.
struct BlockPairs {
  std::vector<int32_t> starts;  // [C + 1]
  Buffer<int32_t> slots;        // row * K + slot
  Buffer<int64_t> rows;
};

template <typename T>
struct BlockBatch : Batch<T> {
  const int32_t* members = nullptr;
  int64_t num_blocks = 0;
  int64_t block_size = 0;  // A whole number of vectors.
  int64_t slots = 0;
  const int32_t* blocks = nullptr;
  const float* corrections = nullptr;
  const T* spread = nullptr;
};

/// Writes the losses and factors of the rows that count, and unless it is null, scores [pairs, S].
SAMPLED_DECLARE_KERNEL(template <typename T>
                       void block_losses(const BlockBatch<T>& batch, const BlockPairs& pairs,
                                         const Objective<T>& objective, T* losses, T* factors, T* scores))

template <typename T>
struct BlockGradientProblem : BlockBatch<T> {
  const T* factors = nullptr;
  T* scores = nullptr;          // Null if they were not kept.
  bool overwrites = false;      // Whether they are kept and may be used up.
  const T* scales = nullptr;    // [rows]: the gradient by each row's loss.
  T* input_gradient = nullptr;  // [rows, D], at first 0; null if it is not wanted.
  TableGradient output;
};

/// Writes every row of the table's gradient, or with `accumulate` adds to it.
SAMPLED_DECLARE_KERNEL(template <typename T> void block_gradients(const BlockGradientProblem<T>& problem,
                                                                  const BlockPairs& pairs, bool accumulate))

}  // namespace sampled::cpu
