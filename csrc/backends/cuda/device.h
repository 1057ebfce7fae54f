#pragma once

#include <c10/core/Device.h>
#include <c10/util/FunctionRef.h>

namespace sampled::cuda {

/// Makes `device` current, calls start(its current stream), and throws if that returns a CUDA error. A
/// kernel that was not built for the device is a NotImplementedError.
void on_current_stream(c10::Device device, c10::function_ref<int(void*)> start);

}  // namespace sampled::cuda
