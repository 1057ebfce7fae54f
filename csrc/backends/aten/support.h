// What every op in plain ATen needs: its scope, chunks, and checks of values.
#pragma once

#include <ATen/TensorSubclassLikeUtils.h>
#include <ATen/ops/_assert_async.h>
#include <c10/core/impl/LocalDispatchKeySet.h>

#include <algorithm>
#include <cmath>
#include <optional>
#include <string_view>

#include "core/calls/operands.h"
#include "core/tensor_math.h"

namespace sampled::aten {

using at::Tensor;
using ops::OptionalTensor;

/// Keeps autocast and autograd away from the ATen calls inside a kernel.
class KernelScope {
  c10::impl::ExcludeDispatchKeyGuard guard_{c10::autocast_dispatch_keyset |
                                            c10::autograd_dispatch_keyset_with_ADInplaceOrView};
};

/// For an op that the CUDA kernels do in a few launches, and plain ATen only through large temporaries.
inline void note_missing_kernels(const Tensor& tensor) {
  if (tensor.is_cuda() && !c10::Dispatcher::singleton()
                               .findSchemaOrThrow("sampled::_draw", "")
                               .hasKernelForDispatchKey(c10::DispatchKey::CUDA)) {
    TORCH_WARN_ONCE(
        "torch-sampled was built without its CUDA kernels, so groups of under 8 rows and the lazy optimizers "
        "run in plain ATen, which is slower. To get them, install a CUDA toolkit of torch's major CUDA "
        "version, and run: CMAKE_ARGS=-DSAMPLED_CUDA=ON pip install --no-build-isolation --force-reinstall "
        "--no-deps .");
  }
}

/// The tensor, or an undefined one if it is absent or has no elements.
inline Tensor if_any(const OptionalTensor& tensor) {
  return tensor.has_value() && tensor->defined() && tensor->sym_numel() > 0 ? *tensor : Tensor();
}

/// How many items of `each` elements a temporary may hold, and at least 1. An accelerator needs large chunks
/// to hide its launches; on the CPU they stay in cache.
inline int64_t chunk_items(const Tensor& like, int64_t each) {
  const int64_t elements = like.is_cpu() ? 1U << 16U : 1U << 24U;
  return std::max<int64_t>(elements / std::max<int64_t>(each, 1), 1);
}

/// Calls visit(first, size) for even runs of `count` items, of at most `most` if that is above 0. Long
/// runs start at multiples of 8, which suits tensor cores.
template <typename Visit>
void for_each_chunk(int64_t count, int64_t most, const Visit& visit) {
  const int64_t unit = count > most && most >= 64 ? 8 : 1;
  const int64_t runs = (count - 1) / std::max<int64_t>(most / unit * unit, 1) + 1;
  const int64_t step = ((count - 1) / std::max<int64_t>(runs, 1) / unit + 1) * unit;
  for (int64_t first = 0; first < count; first += step) {
    visit(first, std::min(step, count - first));
  }
}

inline bool asserts_by_itself(const Tensor& tensor) {
  static const c10::OperatorHandle op =
      c10::Dispatcher::singleton().findSchemaOrThrow("aten::_assert_async", "msg");
  return !tensor.is_cpu() && op.hasKernelForDispatchKey(tensor.options().computeDispatchKey());
}

/// Calls fail(i) with the flat index of the first element that is `bad`. An accelerator is not waited for,
/// and a graph that is being traced has no answer yet: they assert later, with the message "op: summary".
template <typename Fail>
void check_none(const Tensor& bad, std::string_view op, std::string_view summary, const Fail& fail) {
  if (asserts_by_itself(bad) || at::isTensorSubclassLike(bad)) {
    at::_assert_async(bad.any().logical_not(), c10::str(op, ": ", summary));
  } else if (bad.any().item<bool>()) {
    fail(bad.flatten().nonzero()[0].item<int64_t>());
  }
}

inline int64_t id_at(const Tensor& ids, int64_t i) {
  return ids.flatten()[i].item<int64_t>();
}

/// The same for a Fault of the element of `ids`, or without them of that row.
inline void check_none(const Tensor& bad, std::string_view op, const Fault& fault, const Tensor& ids = {}) {
  check_none(bad, op, c10::str(fault.anonymous, fault.problem),
             [&](int64_t i) { fault.refuse(op, ids.defined() ? id_at(ids, i) : i); });
}

/// The ids as contiguous int64.
inline Tensor checked_ids(std::string_view op, const IdArgument& argument, const Tensor& given,
                          const c10::SymInt& num_classes) {
  Tensor ids = given.to(at::kLong).contiguous();
  if (ids.is_cpu() && !at::isTensorSubclassLike(ids) && ids.numel() > 0) {
    // One pass clears the usual case.
    const auto [least, most] = ids.aminmax();
    if (least.item<int64_t>() >= 0 && most.item<int64_t>() < num_classes) {
      return ids;
    }
  }
  check_none((ids.lt(0) | ids.ge(num_classes)) & ids.ne(argument.exempt), op,
             c10::str(argument.name, " holds a class that is out of range."),
             [&](int64_t i) { argument.refuse(op, id_at(ids, i), num_classes.expect_int()); });
  return ids;
}

inline void check_target_log_q(std::string_view op, const Tensor& target, const Tensor& log_q,
                               int64_t ignore_index) {
  check_none(log_q.isneginf() & target.ne(ignore_index), op, kUndrawableTarget, target);
}

inline void check_sample_log_q(std::string_view op, const Tensor& samples, const Tensor& log_q) {
  check_none(log_q.isneginf() & samples.ge(0), op, kUndrawableSample, samples);
}

}  // namespace sampled::aten
