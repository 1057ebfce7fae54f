// A rule is all that tells one loss from another. It is a struct whose fields are its options, all doubles.
// For each target of a row, a back end does this with the logits, which are scores less log Q:
//
//   shift = rule.shift(the samples' largest logit, the target's)
//   sum = the sum over samples of rule.term(logit, shift).value
//   result = rule.finish({the target's logit, its weight, shift, sum, spread})
//
// The derivative by a sample's logit is then its term's slope times result.sample_scale. A sample that does
// not count has the logit -infinity. V is a scalar or a tensor, and in `term` also a vector.
#pragma once

#include "core/math.h"

namespace sampled::losses {

template <typename V>
struct Target {
  V logit;
  V weight;  ///< Of the target's own term.
  V shift;
  V sum;
  /// Label smoothing is the sum over samples of u (log Z - score). This is the sum of u; the back end takes
  /// care of the scores.
  V spread;
};

template <typename V>
struct TargetLoss {
  V loss;
  V slope;  ///< By the target's logit.
  V sample_scale;
};

/// The base of the rules that normalise by a sum of exponentials.
struct Exponential {
  /// The weight of (log Z)^2.
  double z_loss = 0;

  template <typename V>
  C10_HOST_DEVICE C10_ALWAYS_INLINE Sloped<V> term(const V& logit, const V& shift) const {
    const V value = Math<V>::exp(logit - shift);
    return {value, value};
  }

  /// What smoothing and the z-loss add, as a function of log Z.
  template <typename V>
  C10_HOST_DEVICE Sloped<V> penalty(const V& log_z, const V& spread) const {
    const V pressure = log_z * Math<V>::of(z_loss);
    const V factor = spread + pressure;
    return {factor * log_z, factor + pressure};
  }
};

/// The base of the rules that class each sample as noise, and the target as data.
struct Logistic {
  static constexpr bool kNeedsSamples = false;

  template <typename V>
  C10_HOST_DEVICE V shift(const V& /*largest*/, const V& target) const {
    return target;  // Any will do: the terms cannot overflow, and do not use it.
  }

  /// softplus(logit).
  template <typename V>
  C10_HOST_DEVICE C10_ALWAYS_INLINE Sloped<V> term(const V& logit, const V& /*shift*/) const {
    using M = Math<V>;
    const V small = M::exp(-M::abs(logit));
    const auto negative = logit < M::of(0);
    return {M::where(negative, M::of(0), logit) + M::small_log1p(small),
            M::where(negative, small, M::of(1)) / (small + M::of(1))};
  }

  template <typename V>
  C10_HOST_DEVICE TargetLoss<V> classify(const Target<V>& target, const V& weight) const {
    using M = Math<V>;
    const Sloped<V> own = term<V>(-target.logit, target.shift);
    // This is 0, unless an infinite logit would pass as a perfect prediction.
    const V alarm = M::where(target.logit < M::of(0), M::of(0), target.logit) * M::of(0);
    return {weight * own.value + target.sum + alarm, -weight * own.slope, alarm + M::of(1)};
  }
};

}  // namespace sampled::losses
