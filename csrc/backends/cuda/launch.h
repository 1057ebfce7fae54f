// A kernel is a struct of raw pointers and sizes. Each item i belongs to a thread, which calls kernel(i), or
// to a warp, which calls kernel(i, warp). Only Warp knows about lanes.
#pragma once

#include <c10/macros/Macros.h>

#include <cstdint>

#ifdef __CUDACC__
#define SAMPLED_KERNEL_CHECK(condition, message) CUDA_KERNEL_ASSERT_MSG(condition, message)
#else
#include <c10/util/Exception.h>
#define SAMPLED_KERNEL_CHECK(condition, message) TORCH_CHECK(condition, message)
#endif

namespace sampled::cuda {

/// A kernel says in its member kOwner what runs an item.
enum class Owner : std::uint8_t { kThread, kWarp };

/// Starts `items` items of a kernel on a cudaStream_t, and returns a cudaError_t.
template <typename Kernel>
int enqueue(const Kernel& kernel, int64_t items, void* stream);

}  // namespace sampled::cuda
