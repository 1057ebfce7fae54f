#pragma once

#include "core/calls/routed.h"

namespace sampled::aten {

const ops::BlockKernels& block_kernels();

}  // namespace sampled::aten
