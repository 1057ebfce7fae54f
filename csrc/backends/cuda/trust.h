// The CUDA kernels serve a device only after they have agreed there with the ops in plain ATen.
#pragma once

#include "core/dispatcher.h"

namespace sampled::cuda {

/// The first call for a device runs the trial, unless TORCH_SAMPLED_CUDA says "kernels" or "aten".
bool trusts_kernels(at::Device device);

template <auto kKernel>
void run_if_trusted(const c10::OperatorHandle& op, c10::DispatchKeySet keys, torch::jit::Stack* stack) {
  static const auto own = c10::KernelFunction::makeFromUnboxedRuntimeFunction(kKernel);
  const c10::IValue& first = *(stack->end() - std::ssize(op.schema().arguments()));
  if (trusts_kernels(first.toTensor().device())) {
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
