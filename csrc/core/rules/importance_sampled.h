#pragma once

#include "core/rules/rule.h"

namespace sampled::losses {

/// log(sum of exp z(sample)) - s(target). With every class as a sample, it is the exact cross-entropy.
struct ImportanceSampled : Exponential {
  static constexpr const char* kName = "importance_sampled_loss";
  static constexpr bool kNeedsSamples = true;

  template <typename V>
  C10_HOST_DEVICE V shift(const V& largest, const V& /*target*/) const {
    return largest;
  }

  template <typename V>
  C10_HOST_DEVICE TargetLoss<V> finish(const Target<V>& target) const {
    const V log_sum = Math<V>::log(target.sum);
    const Sloped<V> extra = penalty<V>(target.shift + log_sum, target.spread);
    return {target.weight * (log_sum + (target.shift - target.logit)) + extra.value, -target.weight,
            (target.weight + extra.slope) / target.sum};
  }
};

}  // namespace sampled::losses
