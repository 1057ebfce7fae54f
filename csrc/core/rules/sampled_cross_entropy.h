#pragma once

#include "core/rules/sampled_softmax.h"

namespace sampled::losses {

/// Sampled softmax that corrects the target only in the slopes of its own term. The value thus estimates the
/// cross-entropy, and log Z is right for the penalty. Without the correction in the slopes, a rare class that
/// the model expects would be pulled up in full as a target, and seldom drawn to be pushed down.
struct SampledCrossEntropy : SampledSoftmax {
  template <typename V>
  C10_HOST_DEVICE TargetLoss<V> finish(const Target<V>& target) const {
    using M = Math<V>;
    const V corrected = target.sum + M::exp(target.logit - target.shift);
    const V lag = target.logit - target.shift + target.log_q;
    const V own = M::exp(lag);
    const V total = target.sum + own;
    const V log_total = M::log(total);
    const Sloped<V> extra = penalty<V>(target.shift + log_total, target.spread);
    return {target.weight * (log_total - lag) + extra.value,
            extra.slope * own / total - target.weight * target.sum / corrected,
            extra.slope / total + target.weight / corrected};
  }
};

}  // namespace sampled::losses
