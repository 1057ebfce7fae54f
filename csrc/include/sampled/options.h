// Options that several functions or layers share. Setters chain, as LibTorch's do.
#pragma once

#include <ATen/core/Tensor.h>
#include <ATen/ops/scalar_tensor.h>
#include <torch/arg.h>
#include <torch/enum.h>

#include <optional>
#include <variant>

namespace sampled {

/// torch::kNone, torch::kMean or torch::kSum.
using Reduction = std::variant<torch::enumtype::kNone, torch::enumtype::kMean, torch::enumtype::kSum>;

namespace detail {

/// The values behind the setters below, which travel together from a layer or a function to its op.
struct OpSettings {
  std::optional<bool> remove_hits;
  double pos_weight = 1;
  Reduction reduction = torch::kMean;
  int64_t ignore_index = -100;
  bool sparse = false;
  at::Tensor temperature;
  bool cosine = false;
  at::Tensor exclude;
  std::optional<double> softcap;
  double label_smoothing = 0;
  double z_loss = 0;
  at::Tensor class_weight;
  at::Tensor target_weight;
};

/// The base of every struct of options that has some of those setters.
class HoldsOpSettings {
  OpSettings settings_;

  friend OpSettings& op_settings(HoldsOpSettings& options) { return options.settings_; }
  friend const OpSettings& op_settings(const HoldsOpSettings& options) { return options.settings_; }
};

/// TORCH_ARG for a field of OpSettings, in a base of the struct Derived.
#define SAMPLED_ARG(name)                                        \
  Derived& name(decltype(OpSettings::name) value) {              \
    name() = std::move(value);                                   \
    return static_cast<Derived&>(*this);                         \
  }                                                              \
  const decltype(OpSettings::name)& name() const noexcept {      \
    return op_settings(static_cast<const Derived&>(*this)).name; \
  }                                                              \
  decltype(OpSettings::name)& name() noexcept {                  \
    return op_settings(static_cast<Derived&>(*this)).name;       \
  }

/// s(c) = input . weight[c] / temperature + bias[c].
template <typename Derived>
struct ProductOptions : HoldsOpSettings {
  /// A positive scalar, which may require a gradient. Undefined is 1.
  SAMPLED_ARG(temperature)
  Derived& temperature(double value) { return temperature(at::scalar_tensor(value, at::kDouble)); }
  /// Whether the input and the table's rows are first scaled to unit length.
  SAMPLED_ARG(cosine)
};

template <typename Derived>
struct ScoreOptions : ProductOptions<Derived> {
  /// [..., E], or [E] for all rows: the classes that a row leaves out, padded with -1 or ignore_index. A
  /// target always stays in its own loss, but can be left out of that of the row's others.
  SAMPLED_ARG(exclude)
};

template <typename Derived>
struct SparseOption {
  /// Whether weight and bias get sparse COO gradients.
  SAMPLED_ARG(sparse)
};

template <typename Derived>
struct LossOptions : ScoreOptions<Derived>, SparseOption<Derived> {
  /// kMean divides by the rows that have a target, and is 0 if none has.
  SAMPLED_ARG(reduction)
  SAMPLED_ARG(ignore_index)
};

template <typename Derived>
struct HitsOption {
  /// Drops the samples that equal any of a row's targets, or with target_weight each target's own. By
  /// default, sampled softmax drops each target's own from a unique draw or beside an uncorrected target, the
  /// choice that biases nothing. The other losses keep them.
  SAMPLED_ARG(remove_hits)
};

template <typename Derived>
struct NegativeSamplingOptions : HitsOption<Derived> {
  /// The weight of the target's term.
  SAMPLED_ARG(pos_weight)
};

template <typename Derived>
struct SoftcapOption {
  /// c: every score s becomes c tanh(s / c).
  SAMPLED_ARG(softcap)
};

template <typename Derived>
struct SoftmaxOptions : SoftcapOption<Derived> {
  /// The share of the target that is spread over all classes, as in cross_entropy.
  SAMPLED_ARG(label_smoothing)
  /// Adds this times (log Z)^2 to each row's loss.
  SAMPLED_ARG(z_loss)
  /// [V]: cross_entropy's `weight`.
  SAMPLED_ARG(class_weight)
};

template <typename Derived>
struct SoftmaxLossOptions : LossOptions<Derived>, SoftmaxOptions<Derived> {
  /// The shape of the target. A row's loss is then the weighted sum over its targets, not their mean.
  SAMPLED_ARG(target_weight)
};

#undef SAMPLED_ARG

}  // namespace detail
}  // namespace sampled
