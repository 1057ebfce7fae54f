// Matrix products that take a half type and sum in float32, so that a GPU uses its tensor cores.
#pragma once

#include <ATen/ops/bmm.h>
#include <ATen/ops/constant_pad_nd.h>

#include <mutex>

#include "backends/aten/support.h"

namespace sampled::aten {

/// Tensor cores want the dimension that is contiguous in memory to be a multiple of 8. This is how many zeros
/// a dimension of an operand lacks for that.
inline int64_t shortfall(const Tensor& operand, int64_t dimension) {
  return operand.element_size() == 2 ? (8 - operand.size(dimension) % 8) % 8 : 0;
}

/// Matrices with more rows and columns of zeros, and with the same dimension contiguous.
inline Tensor with_zeros(const Tensor& matrices, int64_t rows, int64_t columns) {
  if (rows == 0 && columns == 0) {
    return matrices;
  }
  return matrices.stride(-1) == 1 ? at::constant_pad_nd(matrices, {0, columns, 0, rows})
                                  : at::constant_pad_nd(matrices.mT(), {0, rows, 0, columns}).mT();
}

/// The product of two matrices of one dtype, or of two batches of them. That of half types is float32, unless
/// a batch is given a `result` of its own type. Otherwise it may be a part of a wider tensor.
inline Tensor multiply(const Tensor& left, const Tensor& right, const Tensor& result = {}) {
  if (left.dim() == 2) {
    return aten::multiply(left.unsqueeze(0), right.unsqueeze(0)).squeeze(0);
  }
  const bool is_thin = std::min({left.size(1), left.size(2), right.size(2)}) < 8;
  const bool by_rows = left.stride(2) == 1;
  const int64_t rows = is_thin || by_rows ? 0 : shortfall(left, 1);
  const int64_t inner = is_thin || (!by_rows && right.stride(2) == 1) ? 0 : shortfall(left, 2);
  const int64_t columns = is_thin ? 0 : shortfall(right, 2);
  const at::ScalarType dtype =
      result.defined() ? result.scalar_type() : c10::promoteTypes(left.scalar_type(), at::kFloat);
  const bool is_whole = rows == 0 && columns == 0;
  Tensor product = result.defined() && is_whole
                       ? result
                       : left.new_empty({left.size(0), left.size(1) + rows, right.size(2) + columns}, dtype);
  const Tensor first = with_zeros(left, rows, inner);
  const Tensor second = with_zeros(right, inner, columns);
  left.scalar_type() == dtype ? at::bmm_out(product, first, second)
                              : at::bmm_out(product, first, second, dtype);
  if (is_whole) {
    return product;
  }
  product = product.narrow(1, 0, left.size(1)).narrow(2, 0, right.size(2));
  return result.defined() ? result.copy_(product) : product;
}

/// Whether the device of `like` multiplies matrices of `dtype`. Its own errors say nothing of that, and pass.
inline bool tries_product(const Tensor& like, at::ScalarType dtype) {
  const Tensor zeros = like.new_zeros({2, 8, 8}, at::kFloat);
  aten::multiply(zeros, zeros);  // A library that cannot start fails here, with an error of no special type.
  const Tensor narrow = zeros.to(dtype);
  try {
    aten::multiply(narrow, narrow);
  } catch (const c10::OutOfMemoryError&) {
    throw;
  } catch (const c10::AcceleratorError&) {
    throw;
  } catch (const c10::Error&) {
    TORCH_WARN("torch-sampled multiplies in float32 on ", like.device(),
               ", which is slower, because it has no products of ", dtype, ".");
    return false;
  }
  return true;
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
  static std::unordered_map<at::Device, std::unordered_map<at::ScalarType, bool>> found;
  const std::scoped_lock lock(mutex);
  auto& takes = found[input.device()];
  if (!takes.contains(operands.product_type)) {
    takes.emplace(operands.product_type, tries_product(input, operands.product_type));
  }
  return takes.at(operands.product_type) ? operands.product_type : operands.arithmetic();
}

}  // namespace sampled::aten
