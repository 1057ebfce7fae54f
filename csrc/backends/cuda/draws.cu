// Compiled without fused multiply-adds, which round differently and would now and then draw another class
// than the CPU does.
#include "backends/cuda/draw_kernels.h"
#include "backends/cuda/launch.cuh"

namespace sampled::cuda {

SAMPLED_INSTANTIATE(FillSlots)
SAMPLED_INSTANTIATE(Propose)

}  // namespace sampled::cuda
