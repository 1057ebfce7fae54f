// Stands in for csrc/cuda/device.cpp and the .cu files, so that `pytest --cuda-on-host` can run the
// CUDA ops and the bodies of their kernels on CPU tensors. Loops run backwards, because a kernel must not
// rely on the order of its items.
#include "cuda/device.h"
#include "cuda/kernels.h"

namespace sampled::cuda {
namespace {

struct SerialWarp {
  template <typename Body>
  void for_each(int64_t size, const Body& body) const {
    for (int64_t i = size - 1; i >= 0; --i) {
      body(i);
    }
  }

  template <typename Body>
  void once(const Body& body) const {
    body();
  }

  template <typename T, typename Term, typename Combine>
  T reduce(int64_t size, T result, const Term& term, const Combine& combine) const {
    for_each(size, [&](int64_t i) { result = combine(result, term(i)); });
    return result;
  }
};

}  // namespace

void on_current_stream(c10::Device /*device*/, c10::function_ref<int(void*)> start) {
  start(nullptr);
}

template <typename Kernel>
int enqueue(const Kernel& kernel, int64_t items, void* /*stream*/) {
  const SerialWarp warp;
  warp.for_each(items, [&](int64_t i) {
    if constexpr (Kernel::kOwner == Owner::kWarp) {
      kernel(i, warp);
    } else {
      kernel(i);
    }
  });
  return 0;
}

SAMPLED_INSTANTIATE_DRAWS
SAMPLED_INSTANTIATE_ARITHMETIC(float)
SAMPLED_INSTANTIATE_ARITHMETIC(double)

}  // namespace sampled::cuda
