#include "proposals/ess_rule.h"

#include "ops/checks.h"
#include "ops/weighting.h"
#include "portable/slots.h"

namespace sampled::proposals {

using at::Tensor;
using ops::OptionalTensor;
using portable::by_row;

Tensor short_groups(const Tensor& ess, const Tensor& counted, int64_t groups, double min_ess) {
  const Tensor group = by_row(at::arange(groups, ess.options().dtype(at::kLong)), ess.numel());
  // One bad row is enough to pull a class away, so a group goes by its worst row and not by its mean.
  const Tensor short_rows = (ess.flatten() < min_ess) & counted.flatten();
  return counted.new_zeros({groups}).index_fill_(0, group.masked_select(short_rows), true);
}

bool sampling_pays(int64_t num_samples, int64_t rows, int64_t groups, int64_t num_classes) {
  // The exact gradient takes four matrix products of V classes. Sampling takes three of K, the search two
  // more, and the draws and sorting the rest. A pair in a small group costs about eight times as much as one
  // in a product.
  const int64_t cost = rows >= 8 * groups ? 2 : 16;
  constexpr int64_t kMostPairs = int64_t{1} << 27;
  return num_samples * cost <= num_classes && rows * num_samples <= kMostPairs;
}

Tensor partly_exact_loss(const Tensor& input, const Tensor& weight, const Tensor& bias, const Tensor& target,
                         const Tensor& samples, const Tensor& log_q, const Tensor& exact,
                         const ops::OpSettings& settings) {
  const ops::Flattened batch("ImportanceSampledLoss", input, weight, bias, target, settings);
  const ops::Weighting weighting("ImportanceSampledLoss", batch, target, settings);
  const std::vector rule = losses::to_numbers(losses::ImportanceSampled{{settings.z_loss}});
  const Tensor targets = batch.scoring().target.to(at::kLong);
  const Tensor exact_rows = by_row(exact, targets.size(0)).unsqueeze(1);
  const bool averages = weighting.objective(rule, samples).reduction == at::Reduction::Mean;
  const auto without = [&](const Tensor& rows, ops::Objective objective) {
    objective.target = targets.masked_fill(rows, settings.ignore_index);
    objective.reduction = averages ? int64_t{at::Reduction::Sum} : objective.reduction;
    return objective;
  };

  const Tensor sample_log_q = log_q + (samples >= 0).sum(1, /*keepdim=*/true, at::kDouble).clamp_min(1).log();
  Tensor loss = std::get<0>(ops::dispatch(ops::SampledLossCall{
      without(exact_rows, weighting.objective(rule, samples, sample_log_q)), samples, sample_log_q}));
  if (exact.any().item<bool>()) {
    loss =
        loss + std::get<0>(ops::dispatch(ops::FullLossCall{without(~exact_rows, weighting.objective(rule))}));
  }
  return weighting.finish(averages ? loss / (targets != settings.ignore_index).any(1).sum().clamp_min(1)
                                   : loss);
}

namespace {

Tensor partly_exact_op(const Tensor& input, const Tensor& weight, const OptionalTensor& bias,
                       const Tensor& target, const Tensor& samples, const Tensor& log_q, const Tensor& exact,
                       std::string_view reduction, int64_t ignore_index, bool sparse,
                       const OptionalTensor& temperature, bool cosine, const OptionalTensor& exclude,
                       std::optional<double> softcap, double label_smoothing, double z_loss,
                       const OptionalTensor& class_weight, const OptionalTensor& target_weight) {
  const ops::OpSettings settings = ops::loss_settings("ImportanceSampledLoss", reduction, ignore_index,
                                                      sparse, temperature, cosine, exclude);
  return partly_exact_loss(
      input, weight, ops::or_undefined(bias), target, samples, log_q, exact,
      ops::with_softmax(settings, softcap, label_smoothing, z_loss, class_weight, target_weight));
}

}  // namespace

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("_short_groups(Tensor ess, Tensor counted, int groups, float min_ess) -> Tensor", &short_groups);
  m.def("_sampling_pays(int num_samples, int rows, int groups, int num_classes) -> bool", &sampling_pays);
  m.def("_partly_exact_loss(Tensor input, Tensor weight, Tensor? bias, Tensor target, Tensor samples, Tensor log_q, Tensor exact, *, str reduction, int ignore_index, bool sparse, Tensor? temperature, bool cosine, Tensor? exclude, float? softcap, float label_smoothing, float z_loss, Tensor? class_weight, Tensor? target_weight) -> Tensor", &partly_exact_op);
}
// clang-format on

}  // namespace sampled::proposals
