#pragma once

#include "core/rules/rule.h"

namespace sampled::losses {

/// pos_weight softplus(-s(target)) + sum of softplus(s(sample)).
struct NegativeSampling : Logistic {
  static constexpr const char* kName = "negative_sampling_loss";
  double pos_weight = 1;

  template <typename V>
  C10_HOST_DEVICE TargetLoss<V> finish(const Target<V>& target) const {
    return classify<V>(target, target.weight * Math<V>::of(pos_weight));
  }
};

}  // namespace sampled::losses
