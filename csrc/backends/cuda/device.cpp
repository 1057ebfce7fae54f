#include "backends/cuda/device.h"

#include <c10/core/DeviceGuard.h>
#include <c10/cuda/CUDAException.h>
#include <c10/cuda/CUDAStream.h>

#include <algorithm>
#include <array>

namespace sampled::cuda {

void on_current_stream(c10::Device device, c10::function_ref<int(void*)> start) {
  const c10::DeviceGuard guard(device);
  const auto error =
      static_cast<cudaError_t>(start(c10::cuda::getCurrentCUDAStream(device.index()).stream()));
  constexpr std::array kUnfit{cudaErrorNoKernelImageForDevice, cudaErrorInvalidDeviceFunction,
                              cudaErrorInvalidKernelImage,     cudaErrorInvalidPtx,
                              cudaErrorUnsupportedPtxVersion,  cudaErrorJitCompilerNotFound,
                              cudaErrorLaunchOutOfResources,   cudaErrorInsufficientDriver};
  TORCH_CHECK_NOT_IMPLEMENTED(std::ranges::count(kUnfit, error) == 0,
                              "CUDA error: ", cudaGetErrorString(error));
  C10_CUDA_CHECK(error);
}

}  // namespace sampled::cuda
