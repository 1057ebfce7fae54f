// The CUDA kernels serve a device only after they have agreed there with the ops in plain ATen.
#pragma once

#include "core/dispatcher.h"
#include "core/groups.h"

namespace sampled::cuda {

/// The first call for a device runs the trial, unless TORCH_SAMPLED_CUDA says "kernels" or "aten".
bool trusts_kernels(at::Device device);

template <auto kKernel>
void run_if_trusted(const c10::OperatorHandle& op, c10::DispatchKeySet keys, torch::jit::Stack* stack) {
  static const auto own = c10::KernelFunction::makeFromUnboxedRuntimeFunction(kKernel);
  const auto arguments = stack->end() - std::ssize(op.schema().arguments());
  const at::Tensor& first = arguments->toTensor();
  std::optional<int> samples = op.schema().argumentIndexWithName("samples");
  samples = samples.has_value() ? samples : op.schema().argumentIndexWithName("slots");
  // Groups that multiply spend their time in cuBLAS, where kernels of ours would gain little.
  const bool multiplies =
      samples.has_value() && Grouping{first.size(0), arguments[*samples].toTensor().size(0)}.multiplies();
  if (!multiplies && trusts_kernels(first.device())) {
    own.callBoxed(op, keys, stack);
  } else {
    op.callBoxedForDispatchKey(c10::DispatchKey::CompositeExplicitAutograd, *stack);
  }
}

/// Registers kKernel for an op whose first argument is a tensor.
template <auto kKernel>
void implement(torch::Library& library, const char* name) {
  library.impl(name, torch::CppFunction::makeFromBoxedFunction<&run_if_trusted<kKernel>>());
}

template <typename Call, auto kKernel>
void implement(torch::Library& library) {
  implement<&ops::Unpacked<Call>::template run<kKernel>>(library, Call::kName);
}

}  // namespace sampled::cuda
