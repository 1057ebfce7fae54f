#pragma once

#include "ops/arguments.h"

namespace sampled::ops {

/// Turns label smoothing and the weights of classes and targets into the numbers that kernels take.
///
/// A kernel keeps all of a row's targets in the loss of each. Where some may have to be left out, it gets a
/// row for each target.
class Weighting {
 public:
  /// `target` is the user's. The rows share `groups` draws.
  Weighting(const char* op, const Flattened& batch, const Tensor& target, const OpSettings& settings,
            const c10::SymInt& groups = 1);

  /// Values [N] or [N, T], for the kernel's rows.
  OptionalTensor for_kernel(const OptionalTensor& values) const;

  /// `rule` must outlive the result. Without samples, the smoothing is for every class.
  Objective objective(at::ArrayRef<double> rule, const OptionalTensor& samples = std::nullopt,
                      const OptionalTensor& sample_log_q = std::nullopt) const;

  /// The user's result from the kernel's.
  Tensor finish(const Tensor& loss) const;

 private:
  void split_rows(const c10::SymInt& groups);
  Tensor weights_of(const Tensor& classes) const;

  const Flattened& batch_;
  const OpSettings& settings_;
  Scoring scoring_;
  Tensor sources_;  // If rows are split: the user's row for each run of T rows of the kernel's.
  Tensor class_weight_;
  OptionalTensor target_weight_;
  Tensor divisor_;  // Of the mean, if that is not the number of rows.
};

}  // namespace sampled::ops
