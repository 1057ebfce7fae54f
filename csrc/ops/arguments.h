// Checks the arguments that the losses and the exact ops share, and brings them into the form of a call.
#pragma once

#include <sampled/options.h>

#include "core/calls/operands.h"

namespace sampled::ops {

using detail::OpSettings;

template <typename Options>
Options options_of(OpSettings settings) {
  Options options;
  op_settings(options) = std::move(settings);
  return options;
}

/// Refuses settings that are wrong whatever the tensors.
void check_settings(std::string_view op, const OpSettings& settings);

/// A user's tensors, checked and flattened to rows.
class Flattened {
 public:
  /// `target` is absent for ops that take none. `keeps_half` leaves an input of a half type so, unless it
  /// must be scaled.
  Flattened(const char* op, const Tensor& input, const Tensor& weight, const Tensor& bias,
            const OptionalTensor& target, const OpSettings& settings, bool keeps_half = false);

  const Scoring& scoring() const { return scoring_; }
  c10::SymIntArrayRef leading() const { return leading_; }

  /// [G, K].
  Tensor samples(const Tensor& given) const;

  /// Numbers without a gradient, one for each of the user's `ids`, in the shape of `flat_ids`.
  OptionalTensor constants(const char* name, const Tensor& values, const char* ids_name, const Tensor& ids,
                           const Tensor& flat_ids) const;

  /// A result [N, ...] with the input's leading shape in place of N.
  Tensor unflatten(const Tensor& result) const;

 private:
  void scale_input(const Tensor& temperature);

  const char* op_;
  Scoring scoring_;
  at::SymDimVector leading_;
};

// The runs of keywords that the public schemas share, as settings.

OpSettings score_settings(const OptionalTensor& temperature, bool cosine, const OptionalTensor& exclude);

OpSettings loss_settings(const char* op, std::string_view reduction, int64_t ignore_index, bool sparse,
                         const OptionalTensor& temperature, bool cosine, const OptionalTensor& exclude);

OpSettings with_softmax(OpSettings settings, std::optional<double> softcap, double label_smoothing = 0,
                        double z_loss = 0, const OptionalTensor& class_weight = std::nullopt,
                        const OptionalTensor& target_weight = std::nullopt);

/// `value`, which may be a scalar on the CPU, as `dtype` on the device of `input`.
Tensor to_match(const Tensor& input, at::ScalarType dtype, const Tensor& value);

}  // namespace sampled::ops
