#pragma once

#include "ops/arguments.h"

namespace sampled::ops {

/// Turns label smoothing and the weights of classes and targets into the numbers that kernels take.
class Weighting {
 public:
  /// `target` is the user's.
  Weighting(const char* op, const Flattened& batch, const Tensor& target, const OpSettings& settings);

  /// `rule` must outlive the result. Without samples, the smoothing is for every class.
  Objective objective(at::ArrayRef<double> rule, const OptionalTensor& samples = std::nullopt,
                      const OptionalTensor& sample_log_q = std::nullopt) const;

  /// The user's result from the kernel's.
  Tensor finish(const Tensor& loss) const;

 private:
  Tensor weights_of(const Tensor& classes) const;

  const Flattened& batch_;
  const OpSettings& settings_;
  Tensor class_weight_;
  OptionalTensor target_weight_;
  Tensor divisor_;  // Of the mean, if that is not the number of rows.
};

}  // namespace sampled::ops
