// The lazy optimizers on the CPU: groups a sparse gradient's rows and calls the kernels.
#include <torch/library.h>

#include "backends/cpu/batch.h"
#include "backends/cpu/update_kernels.h"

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

/// Calls update(T(), problem). An `elementwise` rule does not care where rows end.
template <typename Update>
void update_rows(const char* op, const Tensor& param, const OptionalTensor& rows, const Tensor& values,
                 int64_t step, bool elementwise, const Update& update) {
  UpdateProblem problem{
      .param = as_table(param), .gradient = as_table(values), .size = param.numel(), .step = step};
  problem.param.data = param.mutable_data_ptr();
  std::optional<Segments> segments;
  const Tensor ids = rows.has_value() ? as_array(*rows, at::kLong) : Tensor();
  if (ids.defined()) {
    const std::span all(ids.const_data_ptr<int64_t>(), ids.numel());
    if (all.empty()) {
      return;
    }
    if (check_rows(op, all, param.size(0))) {
      problem.rows = all.data();
    } else {
      problem.segments = &segments.emplace(std::ssize(all));
      segments->add(std::ssize(all), 1, [&](int64_t i, const auto& add) { add(all[i], i); });
      segments->sort(param.size(0));
    }
  } else if (elementwise && param.is_contiguous() && values.is_contiguous()) {
    // Pieces of one length suit vectors and threads, whatever the parameter's shape.
    constexpr int64_t kPiece = 1024;
    for (Table* table : {&problem.param, &problem.gradient}) {
      *table = {table->data, table->dtype, at::divup(problem.size, kPiece), kPiece, kPiece, 1};
    }
  }
  with_precision(param, [&](auto type) { update(type, problem); });
}

void adam(const Tensor& param, const Tensor& exp_avg, const Tensor& exp_avg_sq, const OptionalTensor& rows,
          const Tensor& values, int64_t step, double lr, double beta1, double beta2, double eps,
          double weight_decay) {
  update_rows(
      "LazyAdam", param, rows, values, step, true, [&]<typename T>(T /*type*/, const UpdateProblem& problem) {
        SAMPLED_KERNEL(adam_update<T>)(problem,
                                       AdamRule<T>::at_step(step, lr, beta1, beta2, eps, weight_decay),
                                       exp_avg.data_ptr<T>(), exp_avg_sq.data_ptr<T>());
      });
}

void adagrad(const Tensor& param, const Tensor& sum, const OptionalTensor& rows, const Tensor& values,
             int64_t step, double lr, double eps, double weight_decay, bool rowwise) {
  update_rows("LazyAdagrad", param, rows, values, step, !rowwise,
              [&]<typename T>(T /*type*/, const UpdateProblem& problem) {
                const AdagradRule<T> rule{static_cast<T>(lr), static_cast<T>(weight_decay),
                                          static_cast<T>(eps)};
                SAMPLED_KERNEL(adagrad_update<T>)(problem, rule, sum.data_ptr<T>(), rowwise);
              });
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CPU, m) {
  m.impl("_lazy_adam_rows", &adam);
  m.impl("_lazy_adagrad_rows", &adagrad);
}

}  // namespace sampled::cpu
