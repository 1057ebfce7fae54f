// The lazy optimizers on CUDA. They never wait for the device.
#include "backends/cuda/tensors.h"
#include "backends/cuda/trust.h"
#include "backends/cuda/update_kernels.h"

namespace sampled::cuda {
namespace {

/// `update` comes without its parameter.
template <typename T>
void update_rows(const char* op, Update<T> update, const Tensor& param, const OptionalTensor& rows,
                 const Tensor& values) {
  const aten::KernelScope scope;
  update.param = as_table<T>(param);
  update.param.data = param.mutable_data_ptr();
  const Table<T> gradient = as_table<T>(values);
  if (rows.has_value()) {
    launch_over_segments(aten::group_rows(op, *rows, param.size(0)), SparseTerms<T>{gradient}, param.size(1),
                         [&](const auto& sums) { return StepSegments<T>{update, sums}; });
  } else if (update.optimizer == Optimizer::kRowwiseAdagrad) {
    launch(param.device(), param.size(0), StepRows<T>{update, gradient});
  } else {
    launch(param.device(), param.numel(), StepElements<T>{update, gradient});
  }
}

void adam(const Tensor& param, const Tensor& exp_avg, const Tensor& exp_avg_sq, const OptionalTensor& rows,
          const Tensor& values, int64_t step, double lr, double beta1, double beta2, double eps,
          double weight_decay) {
  with_precision(param, [&]<typename T>(T /*type*/) {
    const Update<T> update{.optimizer = Optimizer::kAdam,
                           .adam = AdamRule<T>::at_step(step, lr, beta1, beta2, eps, weight_decay),
                           .noise = RoundingNoise(step),
                           .first = exp_avg.data_ptr<T>(),
                           .second = exp_avg_sq.data_ptr<T>()};
    update_rows("LazyAdam", update, param, rows, values);
  });
}

void adagrad(const Tensor& param, const Tensor& sum, const OptionalTensor& rows, const Tensor& values,
             int64_t step, double lr, double eps, double weight_decay, bool rowwise) {
  with_precision(param, [&]<typename T>(T /*type*/) {
    const Update<T> update{.optimizer = rowwise ? Optimizer::kRowwiseAdagrad : Optimizer::kAdagrad,
                           .adagrad = {static_cast<T>(lr), static_cast<T>(weight_decay), static_cast<T>(eps)},
                           .noise = RoundingNoise(step),
                           .first = sum.data_ptr<T>()};
    update_rows("LazyAdagrad", update, param, rows, values);
  });
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CUDA, m) {
  implement<&adam>(m, "_lazy_adam_rows");
  implement<&adagrad>(m, "_lazy_adagrad_rows");
}

}  // namespace sampled::cuda
