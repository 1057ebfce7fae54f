// All the code that knows about threads and lanes.
#pragma once

#include <cuda_runtime.h>

#include <algorithm>

#include "backends/cuda/launch.h"

namespace sampled::cuda {

inline constexpr int kLanes = 32;
inline constexpr int kThreads = 256;

/// The lanes that share an item. All of them run its code, with the same values, and reach every call below.
/// They write memory only inside for_each and once, whose barriers order the writes with all other accesses.
class Warp {
 public:
  template <typename Body>
  __device__ void for_each(int64_t size, const Body& body) const {
    __syncwarp();
    for (int64_t i = lane(); i < size; i += kLanes) {
      body(i);
    }
    __syncwarp();
  }

  template <typename Body>
  __device__ void once(const Body& body) const {
    for_each(1, [&](int64_t /*i*/) { body(); });
  }

  /// Combines term(i) for i < size. `combine` is commutative, so every lane gets the same result.
  template <typename T, typename Term, typename Combine>
  __device__ T reduce(int64_t size, T identity, const Term& term, const Combine& combine) const {
    T result = identity;
    for (int64_t i = lane(); i < size; i += kLanes) {
      result = combine(result, term(i));
    }
    for (int distance = kLanes / 2; distance > 0; distance /= 2) {
      result = combine(result, __shfl_xor_sync(0xffffffff, result, distance));
    }
    return result;
  }

 private:
  __device__ static int64_t lane() { return threadIdx.x % kLanes; }
};

template <typename Kernel, int kWidth>
__global__ void __launch_bounds__(kThreads) run(const Kernel kernel, int64_t items) {
  const int64_t first = (static_cast<int64_t>(blockIdx.x) * kThreads + threadIdx.x) / kWidth;
  const int64_t step = static_cast<int64_t>(gridDim.x) * (kThreads / kWidth);
  for (int64_t i = first; i < items; i += step) {
    if constexpr (kWidth == 1) {
      kernel(i);
    } else {
      kernel(i, Warp());
    }
  }
}

template <typename Kernel>
int enqueue(const Kernel& kernel, int64_t items, void* stream) {
  constexpr int kWidth = Kernel::kOwner == Owner::kWarp ? kLanes : 1;
  constexpr int64_t kPerBlock = kThreads / kWidth;
  const auto blocks = static_cast<unsigned>(std::min<int64_t>((items + kPerBlock - 1) / kPerBlock, 1 << 20));
  cudaLaunchConfig_t config{};
  config.gridDim = dim3{blocks};
  config.blockDim = dim3{kThreads};
  config.stream = static_cast<cudaStream_t>(stream);
  return cudaLaunchKernelEx(&config, run<Kernel, kWidth>, kernel, items);
}

#define SAMPLED_INSTANTIATE(...) template int enqueue(const __VA_ARGS__&, int64_t, void*);

}  // namespace sampled::cuda
