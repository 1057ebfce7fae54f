// Matrix products that take a half type and sum in float32, so that a GPU uses its tensor cores.
#pragma once

#include <ATen/ops/bmm.h>

#include <mutex>

#include "backends/aten/support.h"

namespace sampled::aten {

/// left [B, N, K] x right [B, K, M], which have one dtype, into `result` if that is defined. The result of
/// half types is float32.
inline Tensor multiply(const Tensor& left, const Tensor& right, Tensor result = {}) {
  const at::ScalarType dtype = c10::promoteTypes(left.scalar_type(), at::kFloat);
  if (!result.defined()) {
    result = left.new_empty({left.size(0), left.size(1), right.size(2)}, dtype);
  }
  return left.scalar_type() == dtype ? at::bmm_out(result, left, right)
                                     : at::bmm_out(result, left, right, dtype);
}

/// The dtype for the operands of multiply: the half type that the call allows, if the device takes it. GPUs
/// before Ampere do not take bfloat16, and only a trial shows that.
inline at::ScalarType product_type(const ops::Operands& operands) {
  static const c10::OperatorHandle op =
      c10::Dispatcher::singleton().findSchemaOrThrow("aten::bmm", "dtype_out");
  const Tensor& input = operands.input;
  if (operands.product_type == input.scalar_type() ||
      !op.hasKernelForDispatchKey(input.options().computeDispatchKey())) {
    return input.scalar_type();
  }
  static std::mutex mutex;
  static std::unordered_map<at::Device, std::unordered_map<at::ScalarType, at::ScalarType>> found;
  const std::scoped_lock lock(mutex);
  const auto [entry, is_new] =
      found[input.device()].try_emplace(operands.product_type, operands.product_type);
  if (is_new) {
    const Tensor zeros = input.new_zeros({2, 8, 8}, operands.product_type);
    try {
      multiply(zeros, zeros);
    } catch (const c10::Error&) {
      entry->second = input.scalar_type();
    }
  }
  return entry->second;
}

}  // namespace sampled::aten
