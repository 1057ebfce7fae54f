// What the CPU ops share when they turn tensors into the pointers that kernels take.
#pragma once

#include <ATen/EmptyTensor.h>
#include <ATen/core/Tensor.h>

#include <cmath>
#include <span>
#include <string_view>

#include "backends/cpu/memory.h"
#include "backends/cpu/parallel.h"
#include "core/checks.h"

namespace sampled::cpu {

inline at::Tensor empty_pooled(at::IntArrayRef sizes, at::ScalarType dtype) {
  return at::detail::empty_generic(sizes, pool_allocator(), c10::DispatchKeySet(c10::DispatchKey::CPU), dtype,
                                   std::nullopt);
}

/// A contiguous copy. A few ids or values of log Q are copied in less time than copy_ takes to start.
inline at::Tensor copy_as(const at::Tensor& tensor, at::ScalarType dtype) {
  at::Tensor copy = empty_pooled(tensor.sizes(), dtype);
  const bool few = tensor.numel() <= 4096 && tensor.is_contiguous();
  if (few && tensor.scalar_type() == at::kDouble && dtype == at::kFloat) {
    std::copy_n(tensor.const_data_ptr<double>(), tensor.numel(), copy.data_ptr<float>());
  } else if (few && tensor.scalar_type() == at::kLong && dtype == at::kLong) {
    std::copy_n(tensor.const_data_ptr<int64_t>(), tensor.numel(), copy.data_ptr<int64_t>());
  } else {
    copy.copy_(tensor);
  }
  return copy;
}

/// `tensor` as a contiguous array of `dtype`, copied only if need be.
inline at::Tensor as_array(const at::Tensor& tensor, at::ScalarType dtype) {
  return tensor.scalar_type() == dtype && tensor.is_contiguous() ? tensor : copy_as(tensor, dtype);
}

/// The ids as contiguous int64.
inline at::Tensor checked_ids(std::string_view op, const IdArgument& argument, const at::Tensor& given,
                              int64_t num_classes) {
  at::Tensor ids = as_array(given, at::kLong);
  const auto* data = ids.const_data_ptr<int64_t>();
  const int64_t wrong = find_first(ids.numel(), [=, exempt = argument.exempt](int64_t i) {
    // One branch, since padding that comes at random would make a second unpredictable.
    const bool outside = static_cast<uint64_t>(data[i]) >= static_cast<uint64_t>(num_classes);
    return static_cast<int>(outside) > static_cast<int>(data[i] == exempt);
  });
  if (wrong >= 0) {
    argument.refuse(op, data[wrong], num_classes);
  }
  return ids;
}

/// Refuses a log Q of -infinity, but for the id `exempt`. `log_q` may be null.
template <typename T>
void check_log_q(std::string_view op, const Fault& fault, std::span<const int64_t> ids, const T* log_q,
                 int64_t exempt) {
  const int64_t wrong = find_first(log_q != nullptr ? std::ssize(ids) : 0,
                                   [=](int64_t i) { return log_q[i] == -INFINITY && ids[i] != exempt; });
  if (wrong >= 0) {
    fault.refuse(op, ids[wrong]);
  }
}

}  // namespace sampled::cpu
