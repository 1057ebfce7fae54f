// The lazy optimizers on the CPU: groups a sparse gradient's rows and calls the kernels.
#include "backends/cpu/batch.h"
#include "backends/cpu/update_kernels.h"
#include "core/calls/update.h"

namespace sampled::cpu {
namespace {

using at::Tensor;

/// Whether the rows rise, as those of a coalesced gradient do.
bool check_rows(const char* op, std::span<const int64_t> rows, int64_t num_rows) {
  check_size(op, "the number of a parameter's rows", num_rows);
  check_size(op, "the number of a gradient's rows", std::ssize(rows));
  const bool rising = find_first(std::ssize(rows) - 1, [=](int64_t i) { return rows[i] >= rows[i + 1]; }) < 0;
  if (!rising || rows.front() < 0 || rows.back() >= num_rows) {
    const int64_t wrong =
        find_first(std::ssize(rows), [=](int64_t i) { return rows[i] < 0 || rows[i] >= num_rows; });
    TORCH_CHECK_INDEX(wrong < 0, op, ": a sparse gradient holds row ", rows[wrong],
                      ", but its parameter has ", num_rows, " rows.");
  }
  return rising;
}

void update_rows(const ops::UpdateCall& call) {
  const Tensor& param = call.param;
  UpdateProblem problem{
      .param = as_table(param), .gradient = as_table(call.values), .size = param.numel(), .step = call.step};
  problem.param.data = param.mutable_data_ptr();
  std::optional<Segments> segments;
  const Tensor ids = call.rows.has_value() ? as_array(*call.rows, at::kLong) : Tensor();
  if (ids.defined()) {
    const std::span all(ids.const_data_ptr<int64_t>(), ids.numel());
    if (all.empty()) {
      return;
    }
    if (check_rows(call.optimizer(), all, param.size(0))) {
      problem.rows = all.data();
    } else {
      problem.segments = &segments.emplace(std::ssize(all));
      segments->add(std::ssize(all), 1, [&](int64_t i, const auto& add) { add(all[i], i); });
      segments->sort(param.size(0));
    }
  } else if (!call.rowwise && param.is_contiguous() && call.values.is_contiguous()) {
    // Pieces of one length suit vectors and threads, whatever the parameter's shape.
    constexpr int64_t kPiece = 1024;
    for (Table* table : {&problem.param, &problem.gradient}) {
      *table = {table->data, table->dtype, at::divup(problem.size, kPiece), kPiece, kPiece, 1};
    }
  }
  with_precision(param, [&]<typename T>(T /*type*/) {
    SAMPLED_KERNEL(lazy_update<T>)(problem, call.rule<T>(), call.first.data_ptr<T>(),
                                   call.second.has_value() ? call.second->data_ptr<T>() : nullptr);
  });
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CPU, m) {
  ops::implement<ops::UpdateCall, update_rows>(m);
}

}  // namespace sampled::cpu
