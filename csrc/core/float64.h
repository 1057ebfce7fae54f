// Samplers count, draw and find log Q in float64: a float32 sum cannot tell a million classes apart. A device
// without it, such as Apple's MPS, leaves that work to the CPU, and gets the results in float32.
#pragma once

#include <ATen/core/Tensor.h>
#include <ATen/ops/empty.h>

namespace sampled {

inline bool has_float64(at::Device device) {
  if (device.is_cpu() || device.is_cuda() || device.is_meta() || device.is_mps()) {
    return !device.is_mps();
  }
  try {
    at::empty({0}, at::device(device).dtype(at::kDouble));
  } catch (const c10::TypeError&) {
    return false;
  }
  return true;
}

/// Where the samplers of `device` live.
inline at::Device home_of(at::Device device) {
  return has_float64(device) ? device : at::Device(at::kCPU);
}

/// An argument of a sampler, where the sampler is.
inline at::Tensor at_home(const at::Tensor& tensor) {
  return !tensor.defined() || has_float64(tensor.device()) ? tensor : tensor.cpu();
}

/// A result of a sampler, on the device that asked for it.
inline at::Tensor sent_to(at::Device device, const at::Tensor& result) {
  if (!result.defined() || result.device() == device) {
    return result;
  }
  return (result.scalar_type() == at::kDouble ? result.to(at::kFloat) : result).to(device);
}

}  // namespace sampled
