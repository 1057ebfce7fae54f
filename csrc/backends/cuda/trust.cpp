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
      TORCH_CHECK_NOT_IMPLEMENTED(ours.sizes() == right.sizes() &&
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

// The sizes are odd, and there are few classes so that each has many entries.
constexpr int64_t kRows = 37, kFeatures = 140, kClasses = 11, kSamples = 41;

Tensor made_up(at::TensorOptions options, int64_t rows, int64_t columns) {
  return at::arange(rows * columns, options).square().sin().view({rows, columns});
}

/// Returns the draw with replacement.
Stack try_draws(const Tensor& target, DistributionKind kind) {
  const Tensor ids = at::arange(kClasses, target.options());
  const Tensor masses = made_up(ids.options().dtype(at::kDouble), 2, kClasses).flatten().add(2);
  ops::DrawCall<> call{target[5], target, static_cast<int64_t>(kind), kClasses, {}, {}, kSamples, kRows};
  if (kind == DistributionKind::kUnigram) {
    call.table = ids.flip(0).add(ids, int64_t{1} << 59);
    call.log_probs = masses.slice(0, kClasses).div(40).log();
  } else if (kind == DistributionKind::kTree) {
    call.table = masses.div(at::arange(1, 2 * kClasses + 1, ids.options()));
  }
  ops::UniqueDrawCall<> unique{call};
  unique.num_samples = 2;
  unique.unique = true;
  compare(unique);
  return compare(call);
}

void try_updates(const Tensor& weight, at::TensorOptions wide) {
  constexpr int64_t kEntries = 201;  // Two rows take them all, so each is summed in pieces.
  const Tensor state = made_up(wide, kClasses, kFeatures).abs().add(0.1);
  const Tensor rows = at::arange(kEntries, wide.dtype(at::kLong)).remainder(2);
  const Tensor values = made_up(wide, kEntries, kFeatures).to(weight.dtype());
  const Tensor dense = values.slice(0, -kClasses);
  compare(ops::UpdateCall{weight, state, state, rows, values, 9, 0.5, 1e-3, 0.1, 0.9, 0.9});
  compare(ops::UpdateCall{weight, state, {}, {}, dense, 9, 0.5, 1e-3, 0.1});
  compare(ops::UpdateCall{weight, state.select(1, 1), {}, {}, dense, 9, 0.5, 1e-3, 0.1, 0, 0, true});
}

void try_step(at::Device device, at::ScalarType dtype, const losses::Rule& rule, DistributionKind kind) {
  const at::TensorOptions wide = at::device(device).dtype(c10::promoteTypes(dtype, at::kFloat));
  const Tensor weight = made_up(wide, kClasses, kFeatures).div(8).to(dtype);
  const Tensor target = at::arange(kRows, wide.dtype(at::kLong)).remainder(kClasses).unsqueeze(1);
  const Stack drawn = try_draws(target, kind);
  const Tensor& samples = drawn[0].toTensor();

  const std::vector numbers = losses::to_numbers(rule);
  ops::Operands operands{.input = made_up(wide, kRows, kFeatures).flip(1),
                         .weight = weight,
                         .bias = made_up(wide, kClasses, 1).to(dtype),
                         .cosine = weight.element_size() > 2,
                         .target = target,
                         .ignore_index = 3,
                         .product_type = dtype};
  ops::SampledLossCall loss{{{{operands}, numbers}, samples, drawn[1].toTensor()}};
  loss.reduction = at::Reduction::Mean;
  loss.input_gradient = true;
  const Stack saved = compare(loss);
  compare(ops::SampledBackwardCall{loss,
                                   saved[1].toTensor(),
                                   saved[2].toTensor(),
                                   saved[3].toTensor(),
                                   saved[4].toTensor(),
                                   saved[0].toTensor(),
                                   static_cast<int64_t>(GradientLayout::kSparse),
                                   {true, true, true}});
  operands.target = target.slice(1, 0, 0);
  const Stack scores = compare(ops::SampledScoresCall{operands, samples});
  compare(ops::SumSamplesCall{operands, samples, scores[0].toTensor()});
  try_updates(weight, wide);
}

/// It launches every kernel, and meets every dtype, rule and distribution. An error of the device itself,
/// such as a lack of memory, is the caller's, and the next call tries again.
bool passes_trial(at::Device device) {
  const aten::KernelScope scope;
  on_trial = true;
  const auto done = c10::make_scope_exit([] { on_trial = false; });
  try {
    try_step(device, at::kFloat, losses::SampledSoftmax{}, DistributionKind::kUnigram);
    try_step(device, at::kDouble, losses::ImportanceSampled{}, DistributionKind::kTree);
    try_step(device, at::kBFloat16, losses::Nce{}, DistributionKind::kUniform);
    try_step(device, at::kHalf, losses::NegativeSampling{}, DistributionKind::kLogUniform);
  } catch (const c10::NotImplementedError& error) {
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
