#pragma once

#include "core/rules/rule.h"

namespace sampled::losses {

/// log(exp z(target) + sum of exp z(sample)) - z(target).
struct SampledSoftmax : Exponential {
  static constexpr const char* kName = "sampled_softmax_loss";
  static constexpr bool kNeedsSamples = false;

  template <typename V>
  C10_HOST_DEVICE V shift(const V& largest, const V& target) const {
    return Math<V>::where(largest < target, target, largest);
  }

  template <typename V>
  C10_HOST_DEVICE TargetLoss<V> finish(const Target<V>& target) const {
    using M = Math<V>;
    const V lag = target.logit - target.shift;
    const V own = M::exp(lag);
    const V total = target.sum + own;
    const V log_total = M::where(lag == M::of(0), M::log1p(target.sum), M::log(total));
    const Sloped<V> extra = penalty<V>(target.shift + log_total, target.spread);
    return {target.weight * (log_total - lag) + extra.value,
            (extra.slope * own - target.weight * target.sum) / total, (target.weight + extra.slope) / total};
  }
};

}  // namespace sampled::losses
