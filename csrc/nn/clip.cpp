#include <sampled/optim.h>
#include <torch/utils.h>

#include "nn/support.h"
#include "ops/optim/deferral.h"

namespace sampled::optim {
namespace {

/// The values of each parameter's gradient, once, with the repeated rows of a sparse one merged.
std::vector<at::Tensor> gradient_values(const char* op, const std::vector<at::Tensor>& parameters) {
  std::vector<at::Tensor> gradients;
  for (const at::Tensor& param : distinct(parameters)) {
    if (!param.grad().defined()) {
      continue;
    }
    if (param.grad().is_sparse()) {
      ops::refuse_deferred_gradient(param, op);
      param.mutable_grad() = param.grad().coalesce();
    }
    if (const at::Tensor values = param.grad().is_sparse() ? param.grad()._values() : param.grad();
        values.numel() > 0) {
      gradients.push_back(values);
    }
  }
  return gradients;
}

}  // namespace

double clip_grad_norm_(const std::vector<at::Tensor>& parameters, double max_norm, double norm_type,
                       bool error_if_nonfinite) {
  require("clip_grad_norm_", max_norm >= 0, "max_norm", "at least 0", max_norm);
  const torch::NoGradGuard guard;
  const std::vector gradients = gradient_values("clip_grad_norm_", parameters);
  std::vector<at::Tensor> norms(gradients.size());
  std::ranges::transform(gradients, norms.begin(), [&](const at::Tensor& values) {
    const at::ScalarType precision = at::promote_types(values.scalar_type(), at::kFloat);
    return at::linalg_vector_norm(values, norm_type, std::nullopt, false, precision).cpu();
  });
  const double total = norms.empty() ? 0 : at::linalg_vector_norm(at::stack(norms), norm_type).item<double>();
  TORCH_CHECK(!error_if_nonfinite || std::isfinite(total), "clip_grad_norm_: the gradients' norm is ", total,
              ", so they cannot be clipped.");
  if (const double factor = max_norm / (total + 1e-6); !(factor >= 1)) {
    for (const at::Tensor& values : gradients) {
      values.mul_(factor);
    }
  }
  return total;
}

void clip_grad_value_(const std::vector<at::Tensor>& parameters, double clip_value) {
  require("clip_grad_value_", clip_value >= 0, "clip_value", "at least 0", clip_value);
  const torch::NoGradGuard guard;
  for (const at::Tensor& values : gradient_values("clip_grad_value_", parameters)) {
    values.clamp_(-clip_value, clip_value);
  }
}

}  // namespace sampled::optim
