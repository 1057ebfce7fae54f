// The sampled losses. They never draw: give them the Candidates of sampling.h or samplers.h.
//
// input [..., D], weight [V, D], bias [V], [V, 1] or undefined, target [...] or [..., T].
// samples is [K] or [G, K]; row i of N uses group i * G / N, and -1 is an empty slot.
// s(c) = input . weight[c] / temperature + bias[c] and z(c) = s(c) - log Q(c), where Q(c) is the expected
// count of c in a group. sample_log_q has the shape of samples and target_log_q that of target. They are
// constants; undefined is 0. With T targets, a row's loss is the mean over those that are not ignore_index.
// One-hot rows are refused. Half types give a float32 loss.
#pragma once

#include <sampled/macros.h>
#include <sampled/options.h>
#include <sampled/sampling.h>

#include <functional>
#include <tuple>

namespace sampled {

struct SampledSoftmaxLossFuncOptions : detail::SoftmaxLossOptions<SampledSoftmaxLossFuncOptions>,
                                       detail::HitsOption<SampledSoftmaxLossFuncOptions> {};

/// log(exp z(target) + sum over samples of exp z(sample)) - z(target).
SAMPLED_API at::Tensor sampled_softmax_loss(const at::Tensor& input, const at::Tensor& weight,
                                            const at::Tensor& bias, const at::Tensor& target,
                                            const at::Tensor& samples, const at::Tensor& sample_log_q = {},
                                            const at::Tensor& target_log_q = {},
                                            const SampledSoftmaxLossFuncOptions& options = {});

SAMPLED_API at::Tensor sampled_softmax_loss(const at::Tensor& input, const at::Tensor& weight,
                                            const at::Tensor& bias, const at::Tensor& target,
                                            const Candidates& drawn,
                                            const SampledSoftmaxLossFuncOptions& options = {});

struct TwoTowerLossFuncOptions : detail::LossOptions<TwoTowerLossFuncOptions> {
 private:
  using SparseOption::sparse;  // The tower decides that.
};

/// The sampled softmax whose table is item_tower(arange(V)), from only the rows that it needs. item_tower is
/// called once, with the different ids [M] among the targets and samples, and returns their vectors [M, D].
SAMPLED_API at::Tensor two_tower_loss(const at::Tensor& input, const at::Tensor& target,
                                      const Candidates& candidates,
                                      const std::function<at::Tensor(const at::Tensor&)>& item_tower,
                                      const TwoTowerLossFuncOptions& options = {});

struct ImportanceSampledLossFuncOptions : detail::SoftmaxLossOptions<ImportanceSampledLossFuncOptions> {};

/// log(sum over samples of exp z(sample)) - s(target). Its gradient is the self-normalised importance
/// estimate of the softmax's. The target is not in the sum, so at a fixed K the loss is biased, can be
/// negative and can diverge.
SAMPLED_API at::Tensor importance_sampled_loss(const at::Tensor& input, const at::Tensor& weight,
                                               const at::Tensor& bias, const at::Tensor& target,
                                               const at::Tensor& samples, const at::Tensor& sample_log_q = {},
                                               const ImportanceSampledLossFuncOptions& options = {});

inline at::Tensor importance_sampled_loss(const at::Tensor& input, const at::Tensor& weight,
                                          const at::Tensor& bias, const at::Tensor& target,
                                          const Candidates& drawn,
                                          const ImportanceSampledLossFuncOptions& options = {}) {
  return importance_sampled_loss(input, weight, bias, target, drawn.samples, drawn.sample_log_q, options);
}

struct NCELossFuncOptions : detail::LossOptions<NCELossFuncOptions>,
                            detail::HitsOption<NCELossFuncOptions> {};

/// softplus(log_z - z(target)) + sum over samples of softplus(z(sample) - log_z).
/// log_z is undefined (Z = 1), a scalar, or [...]; it gets a gradient.
SAMPLED_API at::Tensor nce_loss(const at::Tensor& input, const at::Tensor& weight, const at::Tensor& bias,
                                const at::Tensor& target, const at::Tensor& samples,
                                const at::Tensor& sample_log_q, const at::Tensor& target_log_q,
                                const at::Tensor& log_z = {}, const NCELossFuncOptions& options = {});

inline at::Tensor nce_loss(const at::Tensor& input, const at::Tensor& weight, const at::Tensor& bias,
                           const at::Tensor& target, const Candidates& drawn, const at::Tensor& log_z = {},
                           const NCELossFuncOptions& options = {}) {
  return nce_loss(input, weight, bias, target, drawn.samples, drawn.sample_log_q, drawn.target_log_q, log_z,
                  options);
}

struct NegativeSamplingLossFuncOptions : detail::LossOptions<NegativeSamplingLossFuncOptions>,
                                         detail::NegativeSamplingOptions<NegativeSamplingLossFuncOptions> {};

/// Word2vec's loss: pos_weight softplus(-s(target)) + sum over samples of softplus(s(sample)).
SAMPLED_API at::Tensor negative_sampling_loss(const at::Tensor& input, const at::Tensor& weight,
                                              const at::Tensor& bias, const at::Tensor& target,
                                              const at::Tensor& samples,
                                              const NegativeSamplingLossFuncOptions& options = {});

inline at::Tensor negative_sampling_loss(const at::Tensor& input, const at::Tensor& weight,
                                         const at::Tensor& bias, const at::Tensor& target,
                                         const Candidates& drawn,
                                         const NegativeSamplingLossFuncOptions& options = {}) {
  return negative_sampling_loss(input, weight, bias, target, drawn.samples, options);
}

struct SampledScoresFuncOptions : detail::ProductOptions<SampledScoresFuncOptions>,
                                  detail::SparseOption<SampledScoresFuncOptions> {};

/// s(sample) for each row and each of its samples, [..., K], to build a loss of your own from. An empty slot
/// has -infinity, and whatever gradient reaches it goes no further.
SAMPLED_API at::Tensor sampled_scores(const at::Tensor& input, const at::Tensor& weight,
                                      const at::Tensor& bias, const at::Tensor& samples,
                                      const SampledScoresFuncOptions& options = {});

struct SampleDiagnosticsFuncOptions : detail::ScoreOptions<SampleDiagnosticsFuncOptions>,
                                      detail::SoftcapOption<SampleDiagnosticsFuncOptions> {};

/// With r = exp z(sample): each row's effective sample size, (sum r)^2 / sum r^2, and its estimate of log Z,
/// log(sum r). Both are [...] and have no gradient.
SAMPLED_API std::tuple<at::Tensor, at::Tensor> sample_diagnostics(
    const at::Tensor& input, const at::Tensor& weight, const at::Tensor& bias, const at::Tensor& samples,
    const at::Tensor& sample_log_q = {}, const SampleDiagnosticsFuncOptions& options = {});

inline std::tuple<at::Tensor, at::Tensor> sample_diagnostics(
    const at::Tensor& input, const at::Tensor& weight, const at::Tensor& bias, const Candidates& drawn,
    const SampleDiagnosticsFuncOptions& options = {}) {
  return sample_diagnostics(input, weight, bias, drawn.samples, drawn.sample_log_q, options);
}

/// The self-normalised weights r / sum r, [..., K], with no gradient.
SAMPLED_API at::Tensor importance_weights(const at::Tensor& input, const at::Tensor& weight,
                                          const at::Tensor& bias, const at::Tensor& samples,
                                          const at::Tensor& sample_log_q = {},
                                          const SampleDiagnosticsFuncOptions& options = {});

inline at::Tensor importance_weights(const at::Tensor& input, const at::Tensor& weight,
                                     const at::Tensor& bias, const Candidates& drawn,
                                     const SampleDiagnosticsFuncOptions& options = {}) {
  return importance_weights(input, weight, bias, drawn.samples, drawn.sample_log_q, options);
}

}  // namespace sampled
