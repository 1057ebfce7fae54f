// How much memory a loss may take beyond its inputs and their gradients.
#pragma once

#include <ATen/core/Tensor.h>

#include <algorithm>
#include <atomic>

namespace sampled {

/// The most bytes of scores that the CPU's kernels keep for a backward pass. The tests set it to 0, through
/// the op _set_kept_bytes, so that CPU tensors take the ways of other devices, in small blocks.
inline std::atomic<int64_t> cpu_kept_bytes = int64_t{512} << 20;

inline bool has_fused_kernels(const at::Tensor& tensor) {
  return tensor.is_cpu() && cpu_kept_bytes > 0;
}

/// What one block of a loss in plain ATen may take. A GPU needs large blocks to hide its launches.
inline int64_t block_bytes(const at::Tensor& like) {
  return like.is_cpu() ? std::max<int64_t>(cpu_kept_bytes / 2, 256 << 10) : int64_t{992} << 20;
}

}  // namespace sampled
