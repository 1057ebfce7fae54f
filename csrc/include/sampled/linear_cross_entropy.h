// Linear + cross_entropy, which in training scores only as many classes as it needs.
//
// input [..., D], weight [V, D], bias [V] or undefined, target [...].
// s(c) = input . weight[c] / temperature + bias[c].
#pragma once

#include <sampled/macros.h>
#include <sampled/options.h>
#include <torch/nn/modules/linear.h>

#include <vector>

namespace sampled {
namespace detail {

struct LinearCrossEntropySettings {
  Reduction reduction = torch::kMean;
  int64_t ignore_index = -100;
  double label_smoothing = 0;
  double temperature = 1;
  std::optional<double> softcap;
  double z_loss = 0;
  std::optional<int64_t> num_samples;
};

#define SAMPLED_ARG(name)                                           \
  Derived& name(decltype(LinearCrossEntropySettings::name) value) { \
    settings_.name = value;                                         \
    return static_cast<Derived&>(*this);                            \
  }                                                                 \
  const auto& name() const noexcept {                               \
    return settings_.name;                                          \
  }

template <typename Derived>
class LinearCrossEntropyOptions {
 public:
  explicit LinearCrossEntropyOptions(const LinearCrossEntropySettings& settings = {}) : settings_(settings) {}

  /// kMean divides by the rows that have a target, or by their classes' weights, and is 0 if none has.
  SAMPLED_ARG(reduction)
  SAMPLED_ARG(ignore_index)
  /// The share of the target that is spread over all classes, as in cross_entropy.
  SAMPLED_ARG(label_smoothing)
  /// What the dot products are divided by.
  SAMPLED_ARG(temperature)
  /// c: every score s becomes c tanh(s / c).
  SAMPLED_ARG(softcap)
  /// Adds this times (log Z)^2 to each row's loss.
  SAMPLED_ARG(z_loss)
  /// About how many classes a row scores in training. By default the loss finds that out itself.
  SAMPLED_ARG(num_samples)

  const LinearCrossEntropySettings& settings() const noexcept { return settings_; }

 private:
  LinearCrossEntropySettings settings_;
};

#undef SAMPLED_ARG

}  // namespace detail

struct LinearCrossEntropyFuncOptions : detail::LinearCrossEntropyOptions<LinearCrossEntropyFuncOptions> {
  using LinearCrossEntropyOptions::LinearCrossEntropyOptions;

  /// [V]: cross_entropy's `weight`.
  TORCH_ARG(at::Tensor, class_weight);
};

/// A state for linear_cross_entropy with a table of this shape, on this device. It is a copy of `saved` if
/// that fits, and otherwise new. What its tensors hold is private, and may change in any release.
SAMPLED_API std::vector<at::Tensor> linear_cross_entropy_state(const at::Tensor& weight,
                                                               at::TensorList saved = {});

/// An estimate of log(sum over all classes of exp s(c)) - s(target), with dense gradients. It updates
/// `state`. It is exact under NoGradGuard, with an empty state, and wherever that is cheaper.
SAMPLED_API at::Tensor linear_cross_entropy(const at::Tensor& input, const at::Tensor& weight,
                                            const at::Tensor& bias, const at::Tensor& target,
                                            at::TensorList state,
                                            const LinearCrossEntropyFuncOptions& options = {});

struct LinearCrossEntropyLossOptions : detail::LinearCrossEntropyOptions<LinearCrossEntropyLossOptions> {
  /// For a loss with a Linear of its own, which is its child "linear".
  LinearCrossEntropyLossOptions(int64_t in_features, int64_t num_classes)
      : in_features_(in_features), num_classes_(num_classes) {}
  /// For a loss that borrows a model's Linear. It does not register it, so no optimizer lists it twice.
  LinearCrossEntropyLossOptions(const torch::nn::Linear& linear)
      : in_features_(linear->weight.size(1)), num_classes_(linear->weight.size(0)), borrowed_(linear) {}

  TORCH_ARG(int64_t, in_features);
  TORCH_ARG(int64_t, num_classes);
  /// Whether a Linear of the loss's own has a bias.
  TORCH_ARG(bool, bias) = false;
  /// [V]: a weight for each class, as in CrossEntropyLoss.
  TORCH_ARG(at::Tensor, weight);

 private:
  friend class LinearCrossEntropyLossImpl;
  torch::nn::Linear borrowed_ = nullptr;
};

/// linear_cross_entropy as a module, which holds the state. It is exact when it or its Linear is in eval().
///
///     sampled::LinearCrossEntropyLoss criterion(model->head);
///     criterion(model->forward(tokens), target).backward();
class SAMPLED_API LinearCrossEntropyLossImpl : public torch::nn::Module {
 public:
  LinearCrossEntropyLossImpl(int64_t in_features, int64_t num_classes)
      : LinearCrossEntropyLossImpl(LinearCrossEntropyLossOptions(in_features, num_classes)) {}
  explicit LinearCrossEntropyLossImpl(LinearCrossEntropyLossOptions given);

  at::Tensor forward(const at::Tensor& input, const at::Tensor& target);

  /// The share of the classes that a row scored in the last call in training.
  double share() const;
  /// The share of the gradient's information that sampling lost in that call.
  double noise() const;

  /// The clone of a loss that borrows has the same Linear, unless it is part of the clone of a model.
  std::shared_ptr<torch::nn::Module> clone(
      const std::optional<torch::Device>& device = std::nullopt) const override;
  void pretty_print(std::ostream& stream) const override;
  /// An archive also holds the state, so that a resumed run equals an unbroken one. One without it loads too.
  void save(torch::serialize::OutputArchive& archive) const override;
  void load(torch::serialize::InputArchive& archive) override;

  LinearCrossEntropyLossOptions options;
  torch::nn::Linear linear = nullptr;
  /// The buffer of the classes' weights, or undefined.
  at::Tensor weight;

 private:
  void clone_(torch::nn::Module& other, const std::optional<torch::Device>& device) override;

  std::vector<at::Tensor> state_;
  std::optional<std::tuple<int64_t, int64_t, torch::Device>> state_fits_;
};
TORCH_MODULE(LinearCrossEntropyLoss);

}  // namespace sampled
