// Matrix products that take a half type and sum in float32, so that a GPU uses its tensor cores.
#pragma once

#include <ATen/ops/bmm.h>

#include <mutex>

#include "backends/aten/support.h"

namespace sampled::aten {

/// The product of two matrices of one dtype, or of two batches of them. That of half types is float32, unless
/// a batch is given a `result` of its own type.
inline Tensor multiply(const Tensor& left, const Tensor& right, Tensor result = {}) {
  if (left.dim() == 2) {
    return aten::multiply(left.unsqueeze(0), right.unsqueeze(0)).squeeze(0);
  }
  if (!result.defined()) {
    result = left.new_empty({left.size(0), left.size(1), right.size(2)},
                            c10::promoteTypes(left.scalar_type(), at::kFloat));
  }
  return left.scalar_type() == result.scalar_type() ? at::bmm_out(result, left, right)
                                                    : at::bmm_out(result, left, right, result.scalar_type());
}

/// The dtype for the operands of multiply: the half type that the call allows, if the device takes it. GPUs
/// before Ampere do not take bfloat16, and only a trial shows that.
inline at::ScalarType product_type(const ops::Operands& operands) {
  static const c10::OperatorHandle op =
      c10::Dispatcher::singleton().findSchemaOrThrow("aten::bmm", "dtype_out");
  const Tensor& input = operands.input;
  if (operands.product_type == operands.arithmetic() ||
      !op.hasKernelForDispatchKey(input.options().computeDispatchKey())) {
    return operands.arithmetic();
  }
  static std::mutex mutex;
  static std::unordered_map<at::Device, std::unordered_map<at::ScalarType, at::ScalarType>> found;
  const std::scoped_lock lock(mutex);
  const auto [entry, is_new] =
      found[input.device()].try_emplace(operands.product_type, operands.product_type);
  if (is_new) {
    const Tensor zeros = input.new_zeros({2, 8, 8}, operands.product_type);
    try {
      aten::multiply(zeros, zeros);
    } catch (const c10::Error&) {
      entry->second = operands.arithmetic();
      TORCH_WARN("torch-sampled multiplies in float32 on ", input.device(),
                 ", which is slower, because it has no products of ", operands.product_type, ".");
    }
  }
  return entry->second;
}

}  // namespace sampled::aten
