#include "ops/weighting.h"

#include <ATen/ops/arange.h>

#include "core/tensor_checks.h"

namespace sampled::ops {

Weighting::Weighting(const char* op, const Flattened& batch, const Tensor& target, const OpSettings& settings)
    : batch_(batch), settings_(settings) {
  const Scoring& scoring = batch.scoring();
  const OptionalTensor given =
      batch.constants("target_weight", settings.target_weight, "target", target, scoring.target);
  if (const Tensor& weights = settings.class_weight; weights.defined()) {
    check_floating(op, "class_weight", weights, scoring.weight.device());
    TORCH_CHECK(weights.dim() == 1 && weights.sym_size(0) == scoring.weight.sym_size(0), op,
                ": class_weight must have the shape [", scoring.weight.sym_size(0), "], but its shape is ",
                weights.sym_sizes(), ".");
    class_weight_ = weights.detach();
  } else if (!given.has_value() && settings.label_smoothing == 0) {
    return;
  }
  const Tensor present = scoring.target.ne(scoring.ignore_index);
  const Tensor count = present.sum(1, /*keepdim=*/true).clamp_min(1);
  const Tensor weights = weights_of(scoring.target).where(present, 0);
  // Kernels take the mean over a row's targets.
  target_weight_ =
      (given.has_value() ? weights.mul(*given).mul(count) : weights).mul(1 - settings.label_smoothing);
  // As in cross_entropy, class weights divide the mean of classes, but not that of probabilities.
  if (class_weight_.defined() && !given.has_value() && settings.reduction.index() == at::Reduction::Mean) {
    const Tensor total = weights.div(count).sum();
    divisor_ = total.where(total.ne(0), 1);
  }
}

/// An id that is no class gets some weight: the kernel ignores or refuses it.
Tensor Weighting::weights_of(const Tensor& classes) const {
  const at::ScalarType dtype = batch_.scoring().arithmetic();
  if (!class_weight_.defined()) {
    return classes.new_ones_symint(classes.sym_sizes(), dtype);
  }
  return class_weight_.take(classes.to(at::kLong).clamp_min(0).clamp_max(class_weight_.sym_size(0) - 1))
      .to(dtype);
}

Objective Weighting::objective(at::ArrayRef<double> rule, const OptionalTensor& samples,
                               const OptionalTensor& sample_log_q) const {
  const Scoring& scoring = batch_.scoring();
  OptionalTensor spread;
  if (settings_.label_smoothing > 0) {
    const c10::SymInt num_classes = scoring.weight.sym_size(0);
    const Tensor classes = samples.has_value() ? *samples : at::arange(num_classes, scoring.target.options());
    spread = weights_of(classes).mul(settings_.label_smoothing).div(num_classes);
    // A sample stands for 1 / Q classes.
    spread = sample_log_q.has_value() ? spread->div(sample_log_q->exp()) : spread;
  }
  const Reduction reduction = divisor_.defined() ? torch::kSum : settings_.reduction;
  return {scoring, rule, target_weight_, spread, static_cast<int64_t>(reduction.index()), settings_.sparse};
}

Tensor Weighting::finish(const Tensor& loss) const {
  if (settings_.reduction.index() == at::Reduction::None) {
    return batch_.unflatten(loss);
  }
  return divisor_.defined() ? loss.div(divisor_) : loss;
}

}  // namespace sampled::ops
