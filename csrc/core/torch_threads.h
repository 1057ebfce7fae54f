// Gives at::parallel_for LibTorch's threads in code that is compiled without OpenMP. It must come before
// ATen's headers, so the build includes it in every unit.
#pragma once

#include <ATen/Config.h>

#if AT_PARALLEL_OPENMP && !defined(_OPENMP)

#include <c10/util/Exception.h>
#include <torch/csrc/stable/c/shim.h>

#include <atomic>
#include <cstdint>
#include <exception>

#define INTRA_OP_PARALLEL

namespace at::internal {

template <typename Body>
void invoke_parallel(int64_t begin, int64_t end, int64_t grain, const Body& body) {
  // LibTorch's C interface would turn an exception into a bare error code.
  std::atomic_flag failed;
  std::exception_ptr error;
  auto guarded = [&](int64_t first, int64_t last) {
    try {
      body(first, last);
    } catch (...) {
      if (!failed.test_and_set()) {
        error = std::current_exception();
      }
    }
  };
  const ParallelFunc call = [](int64_t first, int64_t last, void* task) {
    (*static_cast<decltype(guarded)*>(task))(first, last);
  };
  TORCH_INTERNAL_ASSERT(torch_parallel_for(begin, end, grain, call, &guarded) == AOTI_TORCH_SUCCESS);
  if (error) {
    std::rethrow_exception(error);
  }
}

}  // namespace at::internal

#endif
