// The steps of ImportanceSampledLoss's rule, for the layers of both languages: function f is also the op
// sampled::_f.
#pragma once

#include <sampled/options.h>

namespace sampled::proposals {

/// Which groups [G] have a row that is `counted` and falls short of `min_ess`. Both tensors have the rows'
/// shape.
at::Tensor short_groups(const at::Tensor& ess, const at::Tensor& counted, int64_t groups, double min_ess);

/// Whether `num_samples` a group cost less than the exact gradient, in time and in memory.
bool sampling_pays(int64_t num_samples, int64_t rows, int64_t groups, int64_t num_classes);

/// The exact cross-entropy for the rows of the groups that `exact` [G] marks, and importance sampling for the
/// others. log_q [G, K] is the log-probability of one draw; a group's count of samples is that of its filled
/// slots.
at::Tensor partly_exact_loss(const at::Tensor& input, const at::Tensor& weight, const at::Tensor& bias,
                             const at::Tensor& target, const at::Tensor& samples, const at::Tensor& log_q,
                             const at::Tensor& exact, const detail::OpSettings& settings);

}  // namespace sampled::proposals
