// Layers that replace Linear + CrossEntropyLoss. layer(input, target) is a sampled loss in train(), and the
// exact cross-entropy in eval(). input is [..., D], and target [...] or [..., T]. A sampler that learns does
// so from each batch whose sampled loss has a backward pass.
#pragma once

#include <sampled/options.h>
#include <sampled/sampler.h>
#include <torch/nn/modules/embedding.h>
#include <torch/nn/modules/linear.h>

namespace sampled {
namespace detail {

/// The values of the options that all layers have.
struct LayerSettings {
  int64_t in_features;
  Sampler sampler;
  int64_t num_samples = 256;
  std::optional<int64_t> group_size = 128;
  bool bias = true;
  std::optional<bool> sparse;
  torch::nn::Embedding embedding = nullptr;
  torch::nn::Linear linear = nullptr;
  Reduction reduction = torch::kMean;
  int64_t ignore_index = -100;
  double temperature = 1;
  bool learn_temperature = false;
  bool cosine = false;
  int64_t stream = default_stream();
  std::optional<torch::Device> device;
  std::optional<torch::Dtype> dtype;
};

#define SAMPLED_LAYER_ARG(name)                        \
  Derived& name(decltype(LayerSettings::name) value) { \
    settings_.name = std::move(value);                 \
    return static_cast<Derived&>(*this);               \
  }                                                    \
  const auto& name() const noexcept {                  \
    return settings_.name;                             \
  }

template <typename Derived>
class LayerOptions : public HoldsOpSettings {
 public:
  /// The sampler also gives the number of classes. The layer draws those that it starves, such as those with
  /// a count of 0, about as often as a uniform sampler would.
  LayerOptions(int64_t in_features, Sampler sampler) : settings_{in_features, std::move(sampler)} {}
  /// For a layer that trains the weight and the bias of `linear`, and has no table of its own.
  LayerOptions(const torch::nn::Linear& linear, Sampler sampler)
      : settings_{.in_features = linear->weight.size(1), .sampler = std::move(sampler), .linear = linear} {}

  SAMPLED_LAYER_ARG(in_features)
  SAMPLED_LAYER_ARG(sampler)
  /// K, the samples that a group draws. 256 by default.
  SAMPLED_LAYER_ARG(num_samples)
  /// The rows that share a draw; nullopt is one draw a batch. 128 by default.
  SAMPLED_LAYER_ARG(group_size)
  /// Whether classes have a bias. It starts so that the layer predicts the sampler's distribution.
  SAMPLED_LAYER_ARG(bias)
  /// Sparse gradients for the table. By default as `embedding` has it, and false when untied.
  SAMPLED_LAYER_ARG(sparse)
  /// The model's input embedding, to use as the table. It is never reinitialised. See optim::distinct.
  SAMPLED_LAYER_ARG(embedding)
  /// A Linear whose weight and bias to train.
  SAMPLED_LAYER_ARG(linear)
  SAMPLED_LAYER_ARG(reduction)
  SAMPLED_LAYER_ARG(ignore_index)
  /// What the dot products are divided by; its first value with learn_temperature.
  SAMPLED_LAYER_ARG(temperature)
  SAMPLED_LAYER_ARG(learn_temperature)
  /// Whether the input and the table's rows are scaled to unit length.
  SAMPLED_LAYER_ARG(cosine)
  /// Layers with different streams draw differently from one seed.
  SAMPLED_LAYER_ARG(stream)
  SAMPLED_LAYER_ARG(device)
  SAMPLED_LAYER_ARG(dtype)

  const LayerSettings& settings() const noexcept { return settings_; }

 private:
  LayerSettings settings_;
};

#undef SAMPLED_LAYER_ARG

}  // namespace detail

/// What a forward pass may take besides the input and the target.
struct ForwardOptions {
  /// Replaces the layer's own draw.
  TORCH_ARG(std::optional<Candidates>, candidates);
  /// [..., C]: each row's previous tokens, for the sampler.
  TORCH_ARG(at::Tensor, context);
  /// [..., E], or [E] for all rows: the classes that are no negatives, padded with -1 or ignore_index.
  TORCH_ARG(at::Tensor, exclude);
  /// The shape of the target: a weight for each of a row's targets, for the softmax layers.
  TORCH_ARG(at::Tensor, target_weight);
  /// The source of the draw's seed.
  TORCH_ARG(std::optional<at::Generator>, generator);

 public:
  ForwardOptions() = default;
  ForwardOptions(Candidates candidates) : candidates_(std::move(candidates)) {}
};

/// The table, the draw and the exact evaluation that the four layers share. Its protected members serve those
/// four alone, and may change in any release.
class SAMPLED_API SampledLossImpl : public torch::nn::Module {
 public:
  at::Tensor forward(const at::Tensor& input, const at::Tensor& target, const ForwardOptions& options = {});

  /// The model's log-probability of every class, [..., V].
  at::Tensor log_prob(const at::Tensor& input) const;
  /// The log-probabilities [..., k] of the likeliest classes that are not excluded, and those classes.
  std::tuple<at::Tensor, at::Tensor> topk(const at::Tensor& input, int64_t k,
                                          const at::Tensor& exclude = {}) const;
  /// How many classes come before each target in the model's order. See sampled::target_rank.
  at::Tensor target_rank(const at::Tensor& input, const at::Tensor& target, const at::Tensor& exclude = {},
                         const std::string& ties = "random", std::optional<bool> keep_targets = {}) const;

  /// Has the sampler learn from a batch now. In eval() it does nothing. Training does not need this. If you
  /// call it for a batch that the layer trains on, the layer leaves all further updates to you.
  void update_sampler(const at::Tensor& input, const at::Tensor& target, const ForwardOptions& options = {});

  /// A new Linear whose softmax is this layer's model.
  torch::nn::Linear to_linear() const;
  /// Sets the parameters, a tied table too, so that this layer's model is the softmax of `linear`.
  virtual void load_linear(const torch::nn::Linear& linear);
  /// Takes `sampler` and its number of classes, and keeps the rows that the layer has. A tied table grows
  /// too, unless it already has. Make a new optimizer afterwards.
  void resize(const Sampler& sampler);
  /// Ties a tied layer to another module of the same kind and shape. A model's clone() keeps a tie to one of
  /// the model's own children, but one to a module deeper inside must be made again with this.
  void tie(const std::shared_ptr<Module>& module);

  /// The table, [V, D].
  at::Tensor& weight() const;
  /// [V, 1], a Linear's [V], or undefined.
  at::Tensor bias() const;
  /// A scalar, or undefined if it is 1 and not learned.
  at::Tensor temperature() const;
  void set_temperature(double temperature);
  Sampler sampler() const { return settings_.sampler; }

  virtual void reset_parameters();
  /// The same: a layer's structure is fixed by its options.
  void reset() { reset_parameters(); }

  void load(torch::serialize::InputArchive& archive) override;
  void pretty_print(std::ostream& stream) const override;

 protected:
  SampledLossImpl(std::string name, detail::LayerSettings settings, detail::OpSettings op_settings,
                  bool unique);

  const detail::LayerSettings& settings() const { return settings_; }
  /// Ends a constructor: checks the sampler and sets the parameters.
  void start();
  SampleRequest request(const at::Tensor& input, const at::Tensor& target,
                        const ForwardOptions& options) const;
  virtual Candidates draw(const SampleRequest& request) const;
  at::Tensor log_q() const;
  /// A finite log q. All classes at the floor together have a millionth of the mass.
  at::Tensor floored_log_q() const;

  /// The options that differ from their defaults, by name, as they are printed.
  using Stated = std::map<std::string, std::string>;
  virtual Stated stated() const;

  /// The layer's settings, as the options of an op.
  template <typename Options>
  Options op_options(const ForwardOptions& given) const {
    Options options;
    op_settings(options) = op_settings_;
    if (at::Tensor& weights = op_settings(options).class_weight; weights.defined()) {
      weights = weights.to(weight().device());
    }
    op_settings(options).exclude = padded_with_minus_one(given.exclude());
    op_settings(options).target_weight = given.target_weight();
    return options.temperature(temperature());
  }

  /// Makes a member-wise copy independent of its original.
  void detach_copy(const std::optional<torch::Device>& device);
  /// The module that holds the table, if that is the model's.
  std::shared_ptr<Module> tied() const;
  /// Takes over the values of the table, but keeps `module` as the one that holds it.
  void retie(const std::shared_ptr<Module>& module);

 private:
  virtual at::Tensor loss(const at::Tensor& input, const at::Tensor& target, const Candidates& candidates,
                          const ForwardOptions& options) const = 0;
  /// The loss, and its draw if it is made from one.
  virtual std::pair<at::Tensor, Candidates> drawn_loss(const at::Tensor& input, const SampleRequest& request,
                                                       const ForwardOptions& options) const;
  /// What gives the arguments of the sampler's update. It may outlive the layer.
  std::function<UpdateRequest()> lesson(const at::Tensor& input, const at::Tensor& target, Candidates drawn,
                                        const ForwardOptions& options) const;
  /// topk takes no ignore_index.
  at::Tensor padded_with_minus_one(const at::Tensor& exclude) const;
  virtual void check_sampler(const Sampler& sampler) const;
  virtual bool weighs_targets() const { return true; }
  virtual at::Tensor initial_bias() const;
  /// The bias with which the softmax of the scores is the model that the loss fits, and the inverse of that.
  virtual at::Tensor model_bias() const;
  virtual at::Tensor own_bias(const at::Tensor& model_bias) const;
  /// The target, after checking that the model can give it.
  virtual at::Tensor modelled(const at::Tensor& target) const;

  detail::LayerSettings settings_;  // Its embedding and its linear are null unless the table is tied.
  detail::OpSettings op_settings_;
  bool unique_;
  torch::nn::Embedding table_ = nullptr;
  torch::nn::Embedding biases_ = nullptr;
};

namespace detail {

template <typename Derived>
class CloneableLayer : public SampledLossImpl {
 public:
  std::shared_ptr<Module> clone(const std::optional<torch::Device>& device = std::nullopt) const override {
    auto copy = std::make_shared<Derived>(static_cast<const Derived&>(*this));
    copy->detach_copy(device);
    return copy;
  }

 protected:
  using SampledLossImpl::SampledLossImpl;

  FORWARD_HAS_DEFAULT_ARGS({2, torch::nn::AnyValue(ForwardOptions())})

 private:
  // A model that is being cloned has just tied this layer to its own new embedding, and that tie must last.
  void clone_(Module& other, const std::optional<torch::Device>& device) final {
    const std::shared_ptr<Module> own = tied();
    static_cast<Derived&>(*this) = dynamic_cast<Derived&>(*other.clone(device));
    if (own != nullptr && own != other.named_children()["embedding"]) {
      retie(own);
    }
  }
};

}  // namespace detail

struct SampledSoftmaxLossOptions : detail::LayerOptions<SampledSoftmaxLossOptions>,
                                   detail::SoftmaxOptions<SampledSoftmaxLossOptions>,
                                   detail::HitsOption<SampledSoftmaxLossOptions> {
  using LayerOptions::LayerOptions;
  /// Draw K different classes.
  TORCH_ARG(bool, unique) = false;
  /// Whether the target's score is corrected by its log Q too. Without that the loss reads as the true
  /// cross-entropy, but needs thousands of samples to learn as well.
  TORCH_ARG(bool, correct_target) = true;
};

/// A softmax over the target and the samples, for huge tables with sparse gradients.
/// Its value in train() grows with K, and can be below or above the cross-entropy.
class SAMPLED_API SampledSoftmaxLossImpl : public detail::CloneableLayer<SampledSoftmaxLossImpl> {
 public:
  explicit SampledSoftmaxLossImpl(const SampledSoftmaxLossOptions& options);

 private:
  at::Tensor loss(const at::Tensor& input, const at::Tensor& target, const Candidates& candidates,
                  const ForwardOptions& options) const override;
  void check_sampler(const Sampler& sampler) const override;
  Stated stated() const override;

  bool correct_target_;
};
TORCH_MODULE(SampledSoftmaxLoss);

struct NCELossOptions : detail::LayerOptions<NCELossOptions>, detail::HitsOption<NCELossOptions> {
  using LayerOptions::LayerOptions;
  TORCH_ARG(bool, unique) = false;
  /// log Z is 0 with a bias and log V without one. This makes it the parameter "log_z".
  TORCH_ARG(bool, learn_log_z) = false;
  /// Take log Z for one constant, and teach the scores to fit it. That spoils a trained model, whose rows
  /// each have their own. False uses NCE's ranking form, which needs no log Z and is the sampled softmax. By
  /// default it is false on a Linear or after load_linear, unless log Z is learned.
  TORCH_ARG(std::optional<bool>, self_normalize);
};

/// Noise-contrastive estimation, which also teaches the scores to normalise themselves.
class SAMPLED_API NCELossImpl : public detail::CloneableLayer<NCELossImpl> {
 public:
  explicit NCELossImpl(const NCELossOptions& options);
  void reset_parameters() override;
  void load_linear(const torch::nn::Linear& linear) override;

 private:
  at::Tensor loss(const at::Tensor& input, const at::Tensor& target, const Candidates& candidates,
                  const ForwardOptions& options) const override;
  bool weighs_targets() const override { return false; }
  Stated stated() const override;
  double first_log_z() const;

  std::optional<bool> self_normalize_;
  bool starts_trained_;
};
TORCH_MODULE(NCELoss);

struct ImportanceSampledLossOptions : detail::LayerOptions<ImportanceSampledLossOptions>,
                                      detail::SoftmaxOptions<ImportanceSampledLossOptions> {
  using LayerOptions::LayerOptions;
  /// A row under this effective sample size goes on to four times the samples, and at last to the exact
  /// gradient. nullopt gives the plain estimate at a fixed K, which can diverge; so does passing candidates.
  TORCH_ARG(std::optional<double>, min_ess) = 3.0;
};

/// The importance estimate of the softmax gradient (Bengio and Senécal 2003).
class SAMPLED_API ImportanceSampledLossImpl : public detail::CloneableLayer<ImportanceSampledLossImpl> {
 public:
  explicit ImportanceSampledLossImpl(const ImportanceSampledLossOptions& options);

  /// How many classes a row scored on average in the last pass with min_ess, over all its rounds.
  double mean_samples() const;

 private:
  at::Tensor loss(const at::Tensor& input, const at::Tensor& target, const Candidates& candidates,
                  const ForwardOptions& options) const override;
  std::pair<at::Tensor, Candidates> drawn_loss(const at::Tensor& input, const SampleRequest& request,
                                               const ForwardOptions& options) const override;
  Stated stated() const override;

  std::optional<double> min_ess_;
  mutable double mean_samples_ = 0;
};
TORCH_MODULE(ImportanceSampledLoss);

struct NegativeSamplingLossOptions : detail::LayerOptions<NegativeSamplingLossOptions>,
                                     detail::NegativeSamplingOptions<NegativeSamplingLossOptions> {
  /// As in word2vec, each row draws 5 samples by default.
  NegativeSamplingLossOptions(int64_t in_features, Sampler sampler)
      : LayerOptions(in_features, std::move(sampler)) {
    num_samples(5).group_size(1);
  }
  /// Refuses: this loss would leave the Linear with other scores than its model's, and spoil a trained one.
  NegativeSamplingLossOptions(const torch::nn::Linear& linear, Sampler sampler)
      : LayerOptions(linear, std::move(sampler)) {
    TORCH_CHECK_VALUE(
        false, "NegativeSamplingLoss cannot keep a Linear's model, since it fits log(p / q) and not ",
        "logits. Use SampledSoftmaxLoss. To train those scores on purpose, set the option linear.");
  }
};

/// Word2vec's loss. It fits p(c) ~ q(c) exp s(c), and that is the model which eval() and topk use.
class SAMPLED_API NegativeSamplingLossImpl : public detail::CloneableLayer<NegativeSamplingLossImpl> {
 public:
  explicit NegativeSamplingLossImpl(const NegativeSamplingLossOptions& options);

 private:
  at::Tensor loss(const at::Tensor& input, const at::Tensor& target, const Candidates& candidates,
                  const ForwardOptions& options) const override;
  bool weighs_targets() const override { return false; }
  Candidates draw(const SampleRequest& request) const override;
  at::Tensor initial_bias() const override;
  at::Tensor model_bias() const override;
  at::Tensor own_bias(const at::Tensor& model_bias) const override;
  at::Tensor modelled(const at::Tensor& target) const override;
  void require_no_context() const;
};
TORCH_MODULE(NegativeSamplingLoss);

}  // namespace sampled
