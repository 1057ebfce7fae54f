#pragma once

#include "core/rules/rule.h"

namespace sampled::losses {

/// softplus(-z(target)) + sum of softplus(z(sample)), where log Z has lowered every logit.
struct Nce : Logistic {
  static constexpr const char* kName = "nce_loss";

  template <typename V>
  C10_HOST_DEVICE TargetLoss<V> finish(const Target<V>& target) const {
    return classify<V>(target, target.weight);
  }
};

}  // namespace sampled::losses
