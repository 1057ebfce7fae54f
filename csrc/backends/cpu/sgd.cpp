#include "backends/cpu/sgd.h"

#include <ATen/Context.h>
#include <ATen/Parallel.h>
#include <torch/library.h>

#include <functional>

#include "backends/cpu/alias_table.h"
#include "backends/cpu/parallel.h"
#include "backends/cpu/tensors.h"
#include "core/checks.h"

namespace sampled::cpu {
namespace {

using at::Tensor;

constexpr const char* kOp = "negative_sampling_sgd_";
constexpr int64_t kRowGrain = 256;  // Rows that take far longer than waking a thread.

SgdProblem::Table as_sgd_table(const char* name, const Tensor& table) {
  const bool dense_rows = table.size(1) <= 1 || table.stride(1) == 1;
  const bool separate_rows = table.size(0) <= 1 || table.stride(0) >= table.size(1);
  TORCH_CHECK(table.numel() == 0 || (dense_rows && separate_rows), kOp, ": the rows of ", name,
              " must be contiguous and must not overlap, but its strides are ", table.strides(),
              ". Train a .contiguous() copy.");
  return {.data = table.mutable_data_ptr<float>(), .stride = table.stride(0)};
}

bool share_memory(const Tensor& a, const Tensor& b) {
  const auto starts_before_end = [](const Tensor& first, const Tensor& second) {
    const float* end =
        second.const_data_ptr<float>() + (second.size(0) - 1) * second.stride(0) + second.size(1);
    return std::less<>()(first.const_data_ptr<float>(), end);
  };
  return a.numel() > 0 && b.numel() > 0 && starts_before_end(a, b) && starts_before_end(b, a);
}

Tensor sgd(const Tensor& input_weight, const Tensor& output_weight, const Tensor& context,
           const Tensor& target, const Tensor& samples, double lr, bool cbow, bool remove_hits) {
  check_size(kOp, "the size of target", target.numel());
  check_size(kOp, "the size of context", context.numel());
  check_size(kOp, "the size of samples", samples.numel());
  check_size(kOp, "the number of pairs in a row", context.size(1), samples.size(1) + 1);
  const auto ids = [](const char* name, const Tensor& tensor, const Tensor& table) {
    return checked_ids(kOp, IdArgument::padded(name), tensor, table.size(0));
  };
  const Tensor context_ids = ids("context", context, input_weight);
  const Tensor target_ids = ids("target", target, output_weight);
  const Tensor sample_ids = ids("samples", samples, output_weight);
  const SgdProblem problem{.input = as_sgd_table("input_weight", input_weight),
                           .output = as_sgd_table("output_weight", output_weight),
                           .dim = input_weight.size(1),
                           .context = context_ids.const_data_ptr<int64_t>(),
                           .target = target_ids.const_data_ptr<int64_t>(),
                           .samples = sample_ids.const_data_ptr<int64_t>(),
                           .grouping = {.rows = target.size(0), .groups = samples.size(0)},
                           .context_size = context.size(1),
                           .num_samples = samples.size(1),
                           .lr = static_cast<float>(lr),
                           .cbow = cbow,
                           .remove_hits = remove_hits,
                           .tables_overlap = share_memory(input_weight, output_weight)};
  // A graph that saved a table must fail in backward rather than use the new values.
  input_weight.unsafeGetTensorImpl()->bump_version();
  output_weight.unsafeGetTensorImpl()->bump_version();

  const int64_t grain = at::globalContext().deterministicAlgorithms() ? kMaxSize : kRowGrain;
  const double loss = at::parallel_reduce(
      0, problem.grouping.rows, grain, 0.0,
      [&](int64_t begin, int64_t end, double /*zero*/) {
        return SAMPLED_KERNEL(sgd_rows)(problem, begin, end);
      },
      std::plus<>());
  Tensor result = at::detail::empty_cpu({}, at::kFloat);
  *result.mutable_data_ptr<float>() = static_cast<float>(loss);
  return result;
}

}  // namespace

double run_sgd(SgdProblem problem) {
  // Whole vectors are faster. The extra columns are zero in both tables, so they get no gradient.
  const int64_t lanes = selected_instruction_set() == InstructionSet::kAvx512 ? 16 : 8;
  problem.dim = std::min({round_up(problem.dim, lanes), problem.input.stride, problem.output.stride});
  return SAMPLED_KERNEL(sgd_rows)(problem, 0, problem.grouping.rows);
}

std::vector<int64_t> make_alias_table(std::span<const int64_t> counts, double power) {
  const std::vector<double> masses(counts.begin(), counts.end());
  std::vector<int64_t> table(counts.size());
  std::vector<double> log_probs(counts.size());
  build_alias_table(masses.data(), std::ssize(counts), power, /*smoothing=*/0, table.data(),
                    log_probs.data());
  return table;
}

TORCH_LIBRARY_IMPL(sampled, CPU, m) {
  m.impl("_negative_sampling_sgd_", &sgd);
}

}  // namespace sampled::cpu
