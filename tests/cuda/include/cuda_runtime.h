// The part of the CUDA runtime that csrc/cuda/launch.cuh uses, for a host compiler. tests/cuda/on_host.cpp
// implements it.
#pragma once

#include <c10/util/FunctionRef.h>

#include <utility>

// NOLINTBEGIN(bugprone-reserved-identifier, readability-identifier-naming): the names are CUDA's.
#define __device__
#define __global__
#define __launch_bounds__(threads)

struct dim3 {
  unsigned x = 1;
};

using cudaStream_t = void*;

struct cudaLaunchConfig_t {
  dim3 gridDim;
  dim3 blockDim;
  cudaStream_t stream = nullptr;
};

inline thread_local dim3 threadIdx, blockIdx, gridDim;

namespace on_host {
int run_grid(const cudaLaunchConfig_t& config, c10::function_ref<void()> thread);
double exchange(unsigned mask, double value, int distance);

/// Each kernel that is compiled counts itself, until its first launch.
int count_unlaunched(int change);
template <typename... Parameters>
inline bool is_unlaunched = count_unlaunched(1) > 0;
}  // namespace on_host

void __syncwarp(int line = __builtin_LINE());

template <typename T>
T __shfl_xor_sync(unsigned mask, T value, int distance) {
  return static_cast<T>(on_host::exchange(mask, value, distance));
}

template <typename... Parameters>
int cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                       const auto&... arguments) {
  on_host::count_unlaunched(std::exchange(on_host::is_unlaunched<Parameters...>, false) ? -1 : 0);
  return on_host::run_grid(*config, [&] { kernel(arguments...); });
}
// NOLINTEND(bugprone-reserved-identifier, readability-identifier-naming)
