#include "backends/cuda/device.h"

#include <c10/core/DeviceGuard.h>
#include <c10/cuda/CUDAException.h>
#include <c10/cuda/CUDAStream.h>

namespace sampled::cuda {

void on_current_stream(c10::Device device, c10::function_ref<int(void*)> start) {
  const c10::DeviceGuard guard(device);
  C10_CUDA_CHECK(static_cast<cudaError_t>(start(c10::cuda::getCurrentCUDAStream(device.index()).stream())));
}

}  // namespace sampled::cuda
