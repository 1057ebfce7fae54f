#include "ops/optim/updates.h"

#include <ATen/core/LegacyTypeDispatch.h>
#include <c10/core/GradMode.h>

#include "core/calls/update.h"
#include "core/tensor_checks.h"
#include "ops/optim/deferral.h"

namespace sampled::ops {
namespace {

void update_meta(const UpdateCall& /*call*/) {}

void check_state(const char* op, const char* name, const Tensor& state, const Tensor& param, int64_t size) {
  check_dense_on(op, name, state, param.device());
  const at::ScalarType dtype = param.scalar_type() == at::kDouble ? at::kDouble : at::kFloat;
  TORCH_CHECK(state.scalar_type() == dtype && state.numel() == size && state.is_contiguous(), op,
              ": the state ", name, " must be ", size, " contiguous elements of ", dtype,
              " for a parameter of shape ", param.sizes(), ", but it is ", state.scalar_type(), " ",
              state.sizes(), ". Was it saved for another model?");
}

}  // namespace

void lazy_step(const Tensor& param, const Tensor& grad, const Tensor& first, const OptionalTensor& second,
               int64_t step, double lr, double eps, double weight_decay, double beta1, double beta2,
               bool rowwise) {
  const UpdateCall settings{{}, first, second, {}, {}, step, lr, eps, weight_decay, beta1, beta2, rowwise};
  const char* op = settings.optimizer();
  const int64_t num_rows = param.dim() == 0 ? 1 : param.size(0);
  if (second.has_value()) {
    check_state(op, "exp_avg", first, param, param.numel());
    check_state(op, "exp_avg_sq", *second, param, param.numel());
  } else {
    check_state(op, "sum", first, param, rowwise ? num_rows : param.numel());
  }
  check_floating(op, "a parameter", param, param.device());
  TORCH_CHECK(
      grad.layout() == at::kStrided || (grad.is_sparse() && grad.sparse_dim() == 1), op,
      ": a gradient must be dense, or sparse COO in its first dimension alone, as an embedding's is.");
  TORCH_CHECK(grad.sizes() == param.sizes() && grad.device() == param.device(), op, ": a parameter of shape ",
              param.sizes(), " on ", param.device(), " has a gradient of shape ", grad.sizes(), " on ",
              grad.device(), ".");
  TORCH_CHECK(step >= 1, op, ": step counts from 1, but it is ", step, ".");
  TORCH_CHECK(!is_capturing(param.device()), op,
              ": a CUDA graph would replay one step count for ever. Call step() outside the graph.");
  if (param.numel() == 0) {
    return;
  }
  const c10::NoGradGuard guard;
  const int64_t columns = param.numel() / num_rows;
  const Tensor values = (grad.is_sparse() ? grad._values() : grad).reshape({-1, columns});
  check_floating(op, "a gradient", values, param.device());
  const Tensor table = param.reshape({-1, columns});
  TORCH_CHECK((table.size(0) == 1 || table.stride(0) != 0) && (columns == 1 || table.stride(1) != 0), op,
              ": cannot update an expanded parameter, whose elements share memory.");
  const auto update = [&](const OptionalTensor& rows, const Tensor& sums) {
    UpdateCall call = settings;
    std::tie(call.param, call.rows, call.values) = std::tie(table, rows, sums);
    dispatch(std::move(call));
  };
  update(grad.is_sparse() ? OptionalTensor(grad._indices().select(0, 0)) : std::nullopt,
         param.scalar_type() == at::kDouble || values.scalar_type() == at::kDouble
             ? values.to(param.scalar_type())
             : values);
  take_deferred_gradient(param, [&](const Tensor& rows, const Tensor& sums) {
    const at::AutoDispatchBelowADInplaceOrView in_any_thread;
    update(rows, sums);
  });
  if (!table.is_alias_of(param)) {
    param.copy_(table.view(param.sizes()));
  }
  // A backward pass that saved the old values must fail, not use the new ones.
  param.unsafeGetTensorImpl()->bump_version();
}

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("_lazy_step(Tensor(a!) param, Tensor grad, Tensor(b!) first, Tensor(c!)? second, int step, float lr, float eps, float weight_decay, float beta1, float beta2, bool rowwise) -> ()", &lazy_step);
  m.def("_update_rows(Tensor(a!) param, Tensor(b!) first, Tensor(c!)? second, Tensor? rows, Tensor values, int step, float lr, float eps, float weight_decay, float beta1, float beta2, bool rowwise) -> ()");
}
// clang-format on

TORCH_LIBRARY_IMPL(sampled, Meta, m) {
  implement<UpdateCall, update_meta>(m);
}

}  // namespace sampled::ops
