#include "backends/cuda/trust.h"

#include <ATen/ops/arange.h>
#include <c10/util/ScopeExit.h>
#include <c10/util/env.h>

#include <mutex>
#include <unordered_map>

#include "backends/aten/support.h"
#include "core/calls/loss.h"
#include "core/calls/sampling.h"
#include "core/calls/update.h"
#include "core/tensor_checks.h"

namespace sampled::cuda {
namespace {

using at::Tensor;
using torch::jit::Stack;

thread_local bool on_trial = false;

/// Runs an op both ways on copies of its arguments, and throws unless its results and what it wrote agree.
Stack compare(const char* name, const Stack& arguments) {
  const c10::OperatorHandle op = c10::Dispatcher::singleton().findSchemaOrThrow(name, "");
  const auto run = [&](c10::DispatchKey key) {
    Stack copies = arguments;
    for (c10::IValue& value : copies) {
      value = value.isTensor() ? value.toTensor().clone() : value;
    }
    Stack results = copies;
    op.callBoxedForDispatchKey(key, results);
    return results.empty() ? copies : results;
  };
  Stack expected = run(c10::DispatchKey::CompositeExplicitAutograd);
  const Stack actual = run(c10::DispatchKey::CUDA);
  for (size_t i = 0; i < expected.size(); ++i) {
    if (expected[i].isTensor() && expected[i].toTensor().numel() > 0) {
      const Tensor right = expected[i].toTensor().to(at::kDouble);
      const Tensor& ours = actual[i].toTensor();
      // The two round differently in half types and in TF32.
      TORCH_CHECK(ours.sizes() == right.sizes() &&
                      (right.sub(ours).abs() <= right.abs().max() / 32).all().item<bool>(),
                  name, " gives a wrong result");
    }
  }
  return expected;
}

template <typename Call>
Stack compare(Call call) {
  return compare(Call::kName,
                 std::apply([](const auto&... fields) { return Stack{fields...}; }, call.fields()));
}

/// A step of training. The sizes are odd, and there are few classes so that each has many entries.
void try_step(at::Device device, at::ScalarType dtype) {
  constexpr int64_t kRows = 37, kFeatures = 140, kClasses = 11, kSamples = 41;
  const auto made_up = [&](int64_t rows, int64_t columns) {
    return at::arange(rows * columns, at::TensorOptions(at::kFloat).device(device))
        .square()
        .sin()
        .view({rows, columns});
  };
  const Tensor weight = made_up(kClasses, kFeatures).div(8).to(dtype);
  const Tensor target = at::arange(kRows, weight.options().dtype(at::kLong)).remainder(kClasses).unsqueeze(1);
  const auto uniform = static_cast<int64_t>(DistributionKind::kUniform);
  const Stack drawn = compare(ops::DrawCall<>{target[5], target, uniform, kClasses, {}, {}, kSamples, kRows});

  const std::vector rule = losses::to_numbers(losses::SampledSoftmax{});
  const ops::Operands operands{.input = made_up(kRows, kFeatures).flip(1),
                               .weight = weight,
                               .bias = made_up(kClasses, 1).to(dtype),
                               .cosine = dtype == at::kFloat,
                               .target = target,
                               .ignore_index = 3,
                               .product_type = dtype};
  ops::SampledLossCall loss{{{{operands}, rule}, drawn[0].toTensor(), drawn[1].toTensor()}};
  loss.reduction = at::Reduction::Mean;
  loss.input_gradient = true;
  const Stack saved = compare(loss);
  const Stack gradients = compare(ops::SampledBackwardCall{loss,
                                                           saved[1].toTensor(),
                                                           saved[2].toTensor(),
                                                           saved[3].toTensor(),
                                                           saved[4].toTensor(),
                                                           saved[0].toTensor(),
                                                           static_cast<int64_t>(GradientLayout::kSparse),
                                                           {true, true, true}});

  const Tensor state = made_up(kClasses, kFeatures).abs();
  const Tensor values = gradients[1].toTensor();
  compare(
      ops::UpdateCall{weight, state, state, gradients[3].toTensor(), values, 9, 0.5, 1e-3, 0.1, 0.9, 0.9});
  compare(ops::UpdateCall{weight, state.select(1, 1), {}, {}, values, 9, 0.5, 1e-3, 0.1, 0, 0, true});
}

bool passes_trial(at::Device device) {
  const aten::KernelScope scope;
  on_trial = true;
  const auto done = c10::make_scope_exit([] { on_trial = false; });
  try {
    try_step(device, at::kFloat);
    try_step(device, at::kBFloat16);
  } catch (const c10::Error& error) {
    TORCH_WARN(
        "torch-sampled uses plain ATen on ", device,
        ", which is slower, because its CUDA kernels failed their trial: ", error.what_without_backtrace());
    return false;
  }
  return true;
}

}  // namespace

bool trusts_kernels(at::Device device) {
  if (const std::string choice = c10::utils::get_env("TORCH_SAMPLED_CUDA").value_or(""); !choice.empty()) {
    require("torch-sampled", choice == "kernels" || choice == "aten", "TORCH_SAMPLED_CUDA",
            R"("kernels" or "aten")", choice);
    return choice == "kernels";
  }
  if (on_trial) {
    return true;
  }
  static std::mutex mutex;
  static std::unordered_map<at::Device, bool> verdicts;
  const std::scoped_lock lock(mutex);
  if (!verdicts.contains(device)) {
    TORCH_CHECK(!ops::is_capturing(device),
                "torch-sampled checks its CUDA kernels at first use, which a CUDA graph "
                "cannot capture. Run a step before the capture.");
    verdicts[device] = passes_trial(device);
  }
  return verdicts[device];
}

}  // namespace sampled::cuda
