#include "ops/weighting.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>

#include "core/tensor_checks.h"

namespace sampled::ops {

Weighting::Weighting(const char* op, const Flattened& batch, const Tensor& target, const OpSettings& settings,
                     const c10::SymInt& groups)
    : batch_(batch), settings_(settings), scoring_(batch.scoring()) {
  const Scoring& scoring = batch.scoring();
  if (scoring.target.sym_size(1) > 1 && scoring.input.sym_size(0) > 0) {
    if (settings.remove_hits == true && !settings.target_weight.defined()) {
      const Tensor labels =
          scoring.target.to(at::kLong).masked_fill(scoring.target.eq(scoring.ignore_index), -1);
      scoring_.exclude = scoring.exclude.has_value() ? at::cat({*scoring.exclude, labels}, 1) : labels;
    }
    if (scoring_.exclude.has_value()) {
      split_rows(groups);
    }
  }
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

void Weighting::split_rows(const c10::SymInt& groups) {
  // Rows of ignored targets make the groups equally long, so that each row stays in its group.
  const c10::SymInt rows = scoring_.input.sym_size(0);
  const c10::SymInt each = scoring_.target.sym_size(1);
  const at::TensorOptions options = scoring_.target.options().dtype(at::kLong);
  const Tensor firsts =
      (at::arange(groups + 1, options) * rows + (groups - 1)).div(groups, "floor").unsqueeze(1);
  const Tensor places = firsts.slice(0, 0, -1) + at::arange((rows + groups - 1) / groups, options);
  const Tensor spare = places.ge(firsts.slice(0, 1)).flatten().unsqueeze(1);
  sources_ = places.flatten().clamp_max(rows - 1);
  const Tensor repeated = sources_.unsqueeze(1).expand_symint({sources_.sym_size(0), each}).flatten();
  scoring_.input = scoring_.input.index_select(0, repeated);
  scoring_.exclude = scoring_.exclude->index_select(0, repeated);
  scoring_.target = scoring_.target.index_select(0, sources_)
                        .masked_fill(spare, scoring_.ignore_index)
                        .flatten()
                        .unsqueeze(1);
}

OptionalTensor Weighting::for_kernel(const OptionalTensor& values) const {
  if (!sources_.defined() || !values.has_value()) {
    return values;
  }
  const Tensor rows = values->index_select(0, sources_);
  return rows.dim() == 2 ? rows.flatten().unsqueeze(1)
                         : rows.unsqueeze(1)
                               .expand_symint({rows.sym_size(0), batch_.scoring().target.sym_size(1)})
                               .flatten();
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
  Reduction reduction = divisor_.defined() ? torch::kSum : settings_.reduction;
  if (sources_.defined()) {
    reduction = torch::kNone;
  }
  return {scoring_,        rule, for_kernel(target_weight_), spread, static_cast<int64_t>(reduction.index()),
          settings_.sparse};
}

Tensor Weighting::finish(const Tensor& loss) const {
  const auto reduction = settings_.reduction.index();
  Tensor result = loss;
  if (sources_.defined()) {
    const Scoring& scoring = batch_.scoring();
    const Tensor count = scoring.target.ne(scoring.ignore_index).sum(1);
    const Tensor sums = loss.reshape_symint({sources_.sym_size(0), scoring.target.sym_size(1)}).sum(1);
    result = loss.new_zeros_symint(count.sym_sizes()).index_add(0, sources_, sums).div(count.clamp_min(1));
    result = reduction == at::Reduction::None ? result : result.sum();
    if (reduction == at::Reduction::Mean && !divisor_.defined()) {
      result = result.div(count.gt(0).sum().clamp_min(1));
    }
  }
  if (reduction == at::Reduction::None) {
    return batch_.unflatten(result);
  }
  return divisor_.defined() ? result.div(divisor_) : result;
}

}  // namespace sampled::ops
