// The scores of samples, and the diagnostics that follow from them.
#include <ATen/ops/linalg_vector_norm.h>
#include <c10/core/GradMode.h>
#include <sampled/losses.h>

#include "backends/aten/slots.h"
#include "core/calls/loss.h"
#include "core/tensor_checks.h"
#include "ops/arguments.h"

namespace sampled {
namespace ops {
namespace {

/// Each row's estimate of log Z, and its weights r / sum r, which are all 0 in a row without samples.
std::pair<Tensor, Tensor> weigh_samples(const Tensor& input, const Tensor& weight, const Tensor& bias,
                                        const Tensor& samples, const Tensor& sample_log_q,
                                        const OpSettings& settings) {
  constexpr const char* kOp = "sample_diagnostics";
  const c10::NoGradGuard guard;
  const Flattened batch(kOp, input, weight, bias, std::nullopt, settings);
  const Scoring& scoring = batch.scoring();
  const c10::SymInt rows = scoring.input.sym_size(0);
  const Tensor slots = batch.samples(samples);
  Tensor logits = dispatch(SampledScoresCall{scoring, slots});
  if (scoring.softcap > 0) {
    logits = soft_capped(logits, scoring.softcap).value;
  }
  if (const auto log_q = batch.constants("sample_log_q", sample_log_q, "samples", samples, slots)) {
    aten::check_sample_log_q(kOp, slots, *log_q);
    logits.sub_(aten::by_row(log_q->to(logits.scalar_type()).masked_fill(slots.lt(0), 0), rows));
  }
  if (const Tensor exclusions = aten::sorted_exclusions(kOp, scoring); exclusions.defined()) {
    logits.masked_fill_(aten::is_listed(exclusions, aten::by_row(slots.to(at::kLong), rows)), -INFINITY);
  }
  if (slots.sym_size(1) == 0) {
    return {batch.unflatten(logits.logsumexp(1)), batch.unflatten(logits)};
  }
  const Tensor largest = logits.amax(1, /*keepdim=*/true);
  const Tensor sum = logits.sub_(largest.masked_fill(largest.isneginf(), 0)).exp_().sum(1, /*keepdim=*/true);
  return {batch.unflatten(sum.log().add_(largest).squeeze(1)),
          batch.unflatten(logits.div_(sum.clamp_min(1)))};
}

Tensor scores_op(const Tensor& input, const Tensor& weight, const OptionalTensor& bias, const Tensor& samples,
                 const OptionalTensor& temperature, bool cosine, bool sparse) {
  return sampled_scores(
      input, weight, or_undefined(bias), samples,
      SampledScoresFuncOptions().temperature(or_undefined(temperature)).cosine(cosine).sparse(sparse));
}

template <typename Result, Result (*kFunction)(const Tensor&, const Tensor&, const Tensor&, const Candidates&,
                                               const SampleDiagnosticsFuncOptions&)>
Result diagnostics_op(const Tensor& input, const Tensor& weight, const OptionalTensor& bias,
                      const Tensor& samples, const OptionalTensor& sample_log_q,
                      const OptionalTensor& temperature, bool cosine, const OptionalTensor& exclude,
                      std::optional<double> softcap) {
  return kFunction(input, weight, or_undefined(bias), {samples, or_undefined(sample_log_q)},
                   options_of<SampleDiagnosticsFuncOptions>(score_settings(temperature, cosine, exclude))
                       .softcap(softcap));
}

}  // namespace

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("sampled_scores(Tensor input, Tensor weight, Tensor? bias, Tensor samples, *, Tensor? temperature=None, bool cosine=False, bool sparse=False) -> Tensor", &scores_op);
  m.def("sample_diagnostics(Tensor input, Tensor weight, Tensor? bias, Tensor samples, Tensor? sample_log_q=None, *, Tensor? temperature=None, bool cosine=False, Tensor? exclude=None, float? softcap=None) -> (Tensor ess, Tensor log_z)", &diagnostics_op<std::tuple<Tensor, Tensor>, sample_diagnostics>);
  m.def("importance_weights(Tensor input, Tensor weight, Tensor? bias, Tensor samples, Tensor? sample_log_q=None, *, Tensor? temperature=None, bool cosine=False, Tensor? exclude=None, float? softcap=None) -> Tensor", &diagnostics_op<Tensor, importance_weights>);
}
// clang-format on

}  // namespace ops

using at::Tensor;

Tensor sampled_scores(const Tensor& input, const Tensor& weight, const Tensor& bias, const Tensor& samples,
                      const SampledScoresFuncOptions& options) {
  const ops::Flattened batch("sampled_scores", input, weight, bias, std::nullopt, op_settings(options));
  return batch.unflatten(
      ops::dispatch(ops::SampledScoresCall{batch.scoring(), batch.samples(samples), options.sparse()}));
}

std::tuple<Tensor, Tensor> sample_diagnostics(const Tensor& input, const Tensor& weight, const Tensor& bias,
                                              const Tensor& samples, const Tensor& sample_log_q,
                                              const SampleDiagnosticsFuncOptions& options) {
  const auto [log_z, weights] =
      ops::weigh_samples(input, weight, bias, samples, sample_log_q, op_settings(options));
  const Tensor norm = at::linalg_vector_norm(weights, 2, -1);
  return {norm.pow(-2).masked_fill(norm.eq(0), 0), log_z};
}

Tensor importance_weights(const Tensor& input, const Tensor& weight, const Tensor& bias,
                          const Tensor& samples, const Tensor& sample_log_q,
                          const SampleDiagnosticsFuncOptions& options) {
  return ops::weigh_samples(input, weight, bias, samples, sample_log_q, op_settings(options)).second;
}

}  // namespace sampled
