// What the CUDA ops share when they turn tensors into kernels. A temporary may be freed as soon as its kernel
// is launched: PyTorch's allocator gives its memory only to later work on the same stream.
#pragma once

#include "backends/aten/segments.h"
#include "backends/cuda/device.h"
#include "backends/cuda/segment_sums.h"

namespace sampled::cuda {

using at::Tensor;
using aten::if_any;
using aten::OptionalTensor;

template <typename Kernel>
void launch(at::Device device, int64_t items, const Kernel& kernel) {
  if (items > 0) {
    on_current_stream(device, [&](void* stream) { return enqueue(kernel, items, stream); });
  }
}

/// Calls body(T()) with the type of the arithmetic for `tensor`.
template <typename Body>
auto with_precision(const Tensor& tensor, const Body& body) {
  return tensor.scalar_type() == at::kDouble ? body(0.0) : body(0.0F);
}

/// A contiguous tensor of `dtype`, or an undefined one if it is absent.
inline Tensor as_array(const OptionalTensor& tensor, at::ScalarType dtype) {
  return tensor.has_value() && tensor->defined() ? tensor->to(dtype).contiguous() : Tensor();
}

/// The elements of a contiguous tensor, or null if it has none.
template <typename T>
const T* elements_of(const Tensor& tensor) {
  return tensor.defined() && tensor.numel() > 0 ? tensor.const_data_ptr<T>() : nullptr;
}

/// A matrix, a vector as one column, or the rows of a contiguous panel.
template <typename T>
Table<T> as_table(const OptionalTensor& given) {
  const Tensor tensor = if_any(given);
  if (!tensor.defined()) {
    return {};
  }
  Storage storage = Storage::kFull;
  if (tensor.scalar_type() != c10::CppTypeToScalarType<T>::value) {
    storage = tensor.scalar_type() == at::kHalf ? Storage::kHalf : Storage::kBFloat16;
  }
  const int64_t columns = tensor.dim() > 1 ? tensor.size(-1) : 1;
  const int64_t row_stride = tensor.stride(tensor.dim() > 1 ? -2 : 0);
  // Asking for a mutable pointer would copy a table whose memory is shared lazily.
  void* data = const_cast<void*>(tensor.const_data_ptr());
  const bool aligned =
      tensor.stride(-1) == 1 && row_stride % 4 == 0 && reinterpret_cast<uintptr_t>(data) % 16 == 0;
  return {data, storage, columns, row_stride, tensor.stride(-1), aligned ? columns / 4 : 0};
}

inline Keys keys_of(const aten::Segments& segments) {
  return {elements_of<int32_t>(segments.keys), elements_of<int64_t>(segments.order), segments.keys.numel(),
          segments.num_classes};
}

/// Sums the pieces, then launches make_kernel(sums) over the keys.
template <typename Terms, typename MakeKernel>
void launch_over_segments(const aten::Segments& segments, const Terms& terms, int64_t columns,
                          const MakeKernel& make_kernel) {
  using Value = typename Terms::Value;
  const Keys keys = keys_of(segments);
  const Tensor pieces = segments.keys.new_empty({keys.size / kPiece * columns, sizeof(Value)}, at::kByte);
  const SegmentSums<Terms> sums{terms, columns, keys, static_cast<Value*>(pieces.data_ptr())};
  launch(pieces.device(), pieces.size(0), SumPieces<Terms>{sums});
  launch(pieces.device(), keys.size, make_kernel(sums));
}

}  // namespace sampled::cuda
