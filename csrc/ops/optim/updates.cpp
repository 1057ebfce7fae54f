#include "ops/optim/updates.h"

#include <ATen/core/LegacyTypeDispatch.h>
#include <c10/core/GradMode.h>
#include <torch/library.h>

#include "core/dispatcher.h"
#include "core/tensor_checks.h"
#include "ops/optim/deferral.h"

namespace sampled::ops {
namespace {

void adam_meta(const Tensor& /*param*/, const Tensor& /*exp_avg*/, const Tensor& /*exp_avg_sq*/,
               const OptionalTensor& /*rows*/, const Tensor& /*values*/, int64_t /*step*/, double /*lr*/,
               double /*beta1*/, double /*beta2*/, double /*eps*/, double /*weight_decay*/) {}

void adagrad_meta(const Tensor& /*param*/, const Tensor& /*sum*/, const OptionalTensor& /*rows*/,
                  const Tensor& /*values*/, int64_t /*step*/, double /*lr*/, double /*eps*/,
                  double /*weight_decay*/, bool /*rowwise*/) {}

void check_state(const char* op, const char* name, const Tensor& state, const Tensor& param, int64_t size) {
  check_dense_on(op, name, state, param.device());
  const at::ScalarType dtype = param.scalar_type() == at::kDouble ? at::kDouble : at::kFloat;
  TORCH_CHECK(state.scalar_type() == dtype && state.numel() == size && state.is_contiguous(), op,
              ": the state ", name, " must be ", size, " contiguous elements of ", dtype,
              " for a parameter of shape ", param.sizes(), ", but it is ", state.scalar_type(), " ",
              state.sizes(), ". Was it saved for another model?");
}

int64_t count_rows(const Tensor& param) {
  return param.dim() == 0 ? 1 : param.size(0);
}

/// Calls update(table, rows, values) with the parameter as a matrix, and the gradient's values as a matrix of
/// the same width. `rows` says where each of them belongs, and is absent if they are the whole gradient.
template <typename Update>
void step_as_matrix(const char* op, const Tensor& param, const Tensor& grad, int64_t step,
                    const Update& update) {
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
  const int64_t columns = param.numel() / count_rows(param);
  const Tensor values = (grad.is_sparse() ? grad._values() : grad).reshape({-1, columns});
  check_floating(op, "a gradient", values, param.device());
  const Tensor table = param.reshape({-1, columns});
  TORCH_CHECK((table.size(0) == 1 || table.stride(0) != 0) && (columns == 1 || table.stride(1) != 0), op,
              ": cannot update an expanded parameter, whose elements share memory.");
  update(table, grad.is_sparse() ? OptionalTensor(grad._indices().select(0, 0)) : std::nullopt,
         param.scalar_type() == at::kDouble || values.scalar_type() == at::kDouble
             ? values.to(param.scalar_type())
             : values);
  take_deferred_gradient(param, [&](const Tensor& rows, const Tensor& sums) {
    const at::AutoDispatchBelowADInplaceOrView in_any_thread;
    update(table, rows, sums);
  });
  if (!table.is_alias_of(param)) {
    param.copy_(table.view(param.sizes()));
  }
  // A backward pass that saved the old values must fail, not use the new ones.
  param.unsafeGetTensorImpl()->bump_version();
}

}  // namespace

void lazy_adam_step(const Tensor& param, const Tensor& grad, const Tensor& exp_avg, const Tensor& exp_avg_sq,
                    int64_t step, double lr, double beta1, double beta2, double eps, double weight_decay) {
  check_state("LazyAdam", "exp_avg", exp_avg, param, param.numel());
  check_state("LazyAdam", "exp_avg_sq", exp_avg_sq, param, param.numel());
  step_as_matrix("LazyAdam", param, grad, step,
                 [&](const Tensor& table, const OptionalTensor& rows, const Tensor& values) {
                   static const auto handle = find_op<decltype(adam_meta)>("sampled::_lazy_adam_rows");
                   handle.call(table, exp_avg, exp_avg_sq, rows, values, step, lr, beta1, beta2, eps,
                               weight_decay);
                 });
}

void lazy_adagrad_step(const Tensor& param, const Tensor& grad, const Tensor& sum, int64_t step, double lr,
                       double eps, double weight_decay, bool rowwise) {
  check_state("LazyAdagrad", "sum", sum, param, rowwise ? count_rows(param) : param.numel());
  step_as_matrix("LazyAdagrad", param, grad, step,
                 [&](const Tensor& table, const OptionalTensor& rows, const Tensor& values) {
                   static const auto handle = find_op<decltype(adagrad_meta)>("sampled::_lazy_adagrad_rows");
                   handle.call(table, sum, rows, values, step, lr, eps, weight_decay, rowwise);
                 });
}

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("_lazy_adam_step(Tensor(a!) param, Tensor grad, Tensor(b!) exp_avg, Tensor(c!) exp_avg_sq, int step, float lr, float beta1, float beta2, float eps, float weight_decay) -> ()", &lazy_adam_step);
  m.def("_lazy_adagrad_step(Tensor(a!) param, Tensor grad, Tensor(b!) sum, int step, float lr, float eps, float weight_decay, bool rowwise) -> ()", &lazy_adagrad_step);
  // The kernels. With `rows`, they merge repeated rows and skip those whose merged gradient is all 0.
  m.def("_lazy_adam_rows(Tensor(a!) param, Tensor(b!) exp_avg, Tensor(c!) exp_avg_sq, Tensor? rows, Tensor values, int step, float lr, float beta1, float beta2, float eps, float weight_decay) -> ()");
  m.def("_lazy_adagrad_rows(Tensor(a!) param, Tensor(b!) sum, Tensor? rows, Tensor values, int step, float lr, float eps, float weight_decay, bool rowwise) -> ()");
}
// clang-format on

TORCH_LIBRARY_IMPL(sampled, Meta, m) {
  m.impl("_lazy_adam_rows", &adam_meta);
  m.impl("_lazy_adagrad_rows", &adagrad_meta);
}

}  // namespace sampled::ops
