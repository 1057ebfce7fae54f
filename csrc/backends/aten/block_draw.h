#pragma once

#include "core/calls/routed.h"

namespace sampled::aten {

/// How the blocks of each row are drawn, given the router's logits [..., C]. `draws` broadcasts with [...,
/// 1].
struct BlockChances {
  BlockChances(const at::Tensor& logits, const at::Tensor& draws);

  at::Tensor certain;   ///< [..., C]
  at::Tensor arcs;      ///< [..., 1]: the draws that are left for the others.
  at::Tensor expected;  ///< [..., C]: how often a block is drawn, on average.
};

// Those of ops::BlockKernels.
void score_classes(const ops::Scoring& rows, const at::Tensor& ids, const at::Tensor& scores);
void draw_blocks(const ops::Operands& router, uint64_t seed, const ops::BlockDraw& draw);

}  // namespace sampled::aten
