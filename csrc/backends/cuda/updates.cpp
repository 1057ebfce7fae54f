// The lazy optimizers on CUDA. They never wait for the device.
#include "backends/cuda/tensors.h"
#include "backends/cuda/trust.h"
#include "backends/cuda/update_kernels.h"
#include "core/calls/update.h"

namespace sampled::cuda {
namespace {

void update_rows(const ops::UpdateCall& call) {
  const aten::KernelScope scope;
  const Tensor& param = call.param;
  with_precision(param, [&]<typename T>(T /*type*/) {
    Update<T> update{.rule = call.rule<T>(),
                     .noise = RoundingNoise(call.step),
                     .param = as_table<T>(param),
                     .first = call.first.data_ptr<T>(),
                     .second = call.second.has_value() ? call.second->data_ptr<T>() : nullptr};
    update.param.data = param.mutable_data_ptr();
    const Table<T> gradient = as_table<T>(call.values);
    if (call.rows.has_value()) {
      launch_over_segments(aten::group_rows(call.optimizer(), *call.rows, param.size(0)),
                           SparseTerms<T>{gradient}, param.size(1),
                           [&](const auto& sums) { return StepSegments<T>{update, sums}; });
    } else if (call.rowwise) {
      launch(param.device(), param.size(0), StepRows<T>{update, gradient});
    } else {
      launch(param.device(), param.numel(), StepElements<T>{update, gradient});
    }
  });
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CUDA, m) {
  implement<ops::UpdateCall, update_rows>(m);
}

}  // namespace sampled::cuda
