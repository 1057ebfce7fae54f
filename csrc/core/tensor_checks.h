// Checks of dtypes and devices that several families of ops share. Values are checked by the kernels.
#pragma once

#include <ATen/core/Tensor.h>
#include <c10/core/impl/VirtualGuardImpl.h>
#include <dlfcn.h>

#include <optional>

namespace sampled::ops {

/// LibTorch says "none" with an undefined tensor, the dispatcher with nullopt.
inline std::optional<at::Tensor> if_defined(const at::Tensor& tensor) {
  return tensor.defined() ? std::optional(tensor) : std::nullopt;
}

inline at::Tensor or_undefined(const std::optional<at::Tensor>& tensor) {
  return tensor.value_or(at::Tensor());
}

/// The streams of LibTorch 2.11 cannot tell. The driver can, and asking it by name takes no CUDA toolkit.
template <typename Stream>
bool stream_is_capturing(const Stream& stream) {
  if constexpr (requires { stream.is_capturing(); }) {
    return stream.is_capturing();
  } else {
    static void* const driver = dlopen("libcuda.so.1", RTLD_LAZY);
    static const auto ask = reinterpret_cast<int (*)(void*, int*)>(
        driver != nullptr ? dlsym(driver, "cuStreamIsCapturing") : nullptr);
    int status = 0;
    return ask != nullptr && ask(stream.native_handle(), &status) == 0 && status != 0;
  }
}

/// Whether a CUDA graph is recording the device's work.
inline bool is_capturing(at::Device device) {
  return device.is_cuda() &&
         stream_is_capturing(c10::impl::VirtualGuardImpl(device.type()).getStream(device));
}

inline void check_dense_on(const char* op, const char* name, const at::Tensor& tensor, at::Device device) {
  TORCH_CHECK(tensor.defined(), op, ": ", name, " is an undefined tensor.");
  TORCH_CHECK(tensor.layout() == at::kStrided && !tensor.is_nested(), op, ": ", name,
              " must be a dense tensor, but it is sparse or nested.");
  TORCH_CHECK(tensor.device() == device, op, ": ", name, " is on ", tensor.device(),
              ", but the other arguments are on ", device, ".");
}

inline void check_floating(const char* op, const char* name, const at::Tensor& tensor, at::Device device) {
  check_dense_on(op, name, tensor, device);
  const at::ScalarType dtype = tensor.scalar_type();
  TORCH_CHECK(dtype == at::kFloat || dtype == at::kDouble || dtype == at::kBFloat16 || dtype == at::kHalf, op,
              ": ", name, " must be float32, float64, bfloat16 or float16, but it is ", dtype, ".");
}

inline void check_ids(const char* op, const char* name, const at::Tensor& tensor, at::Device device) {
  check_dense_on(op, name, tensor, device);
  TORCH_CHECK(tensor.scalar_type() == at::kLong || tensor.scalar_type() == at::kInt, op, ": ", name,
              " must hold class ids as int64 or int32, but it is ", tensor.scalar_type(), ".");
}

}  // namespace sampled::ops
