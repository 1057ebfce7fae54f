#pragma once

#include "core/calls/routed.h"

namespace sampled::cpu {

const ops::BlockKernels& block_kernels();

/// The members [C, size] of blocks of classes whose `features` [V, F] are close. Similar blocks are
/// neighbours.
at::Tensor split_into_blocks(const at::Tensor& features, int64_t size, uint64_t seed);

}  // namespace sampled::cpu
