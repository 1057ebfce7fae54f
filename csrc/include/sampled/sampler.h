// The base of all samplers, the library's and yours.
#pragma once

#include <sampled/macros.h>
#include <sampled/sampling.h>
#include <torch/nn/module.h>
#include <torch/nn/pimpl.h>

#include <functional>
#include <map>
#include <string>
#include <vector>

namespace sampled {

/// The arguments of one draw.
struct SampleRequest {
  at::Tensor target;
  int64_t num_samples = 0;
  SamplingOptions options;
};

/// A batch to learn from.
struct UpdateRequest {
  at::Tensor target;
  at::Tensor context;  ///< As in SamplingOptions.
  Candidates candidates;
  at::Tensor weights;  ///< The importance_weights of `candidates`, for samplers that follow the model.
  int64_t ignore_index = -100;
};

/// A proposal distribution q over classes. To write your own, derive from CloneableSampler and override draw
/// and compute_log_prob, and update if it learns.
///
/// A sampler's state is saved with the module and follows it to a device, but to(dtype) leaves it alone.
class SAMPLED_API SamplerImpl : public torch::nn::Module {
 public:
  /// Tensors by name. Numbers are float64 scalars.
  using State = std::map<std::string, at::Tensor>;

  SamplerImpl(std::string name, int64_t num_classes);

  /// Draws `num_samples` classes for each group of rows.
  Candidates forward(const at::Tensor& target, int64_t num_samples,
                     const SamplingOptions& options = {}) const;

  /// log q(classes) in float64. Without a context, a conditional sampler gives its unigram part.
  at::Tensor log_prob(const at::Tensor& classes, const at::Tensor& context = {}) const;

  /// Learns from a batch, if this sampler learns. It must not run beside a draw.
  virtual void update(const UpdateRequest& request);

  int64_t num_classes() const { return num_classes_; }
  /// Whether q depends on each row's context.
  virtual bool conditional() const { return false; }
  /// Whether the samples include the batch's own targets.
  virtual bool in_batch() const { return false; }
  /// Whether update needs candidates and weights.
  virtual bool needs_weights() const { return false; }

  /// What the user gave or the sampler learned, under the keys of Python's state_dict. The sampler follows a
  /// write to one of these tensors.
  const State& state() const { return state_; }
  /// Takes a copy of `state`. If it is not valid, throws and changes nothing.
  void set_state(const State& state);

  void save(torch::serialize::OutputArchive& archive) const override;
  void load(torch::serialize::InputArchive& archive) override;
  void to(torch::Device device, torch::Dtype dtype, bool non_blocking = false) override;
  void to(torch::Dtype dtype, bool non_blocking = false) override;
  void to(torch::Device device, bool non_blocking = false) override;
  void pretty_print(std::ostream& stream) const override;

 protected:
  virtual Candidates draw(const SampleRequest& request) const = 0;
  /// `classes` are valid int64 ids.
  virtual at::Tensor compute_log_prob(const at::Tensor& classes, const at::Tensor& context) const = 0;
  /// Checks a state, and builds the tables that follow from it. Tables are never saved.
  virtual std::vector<at::Tensor> derive(const State& state) const;

  const std::vector<at::Tensor>& tables() const;

  /// Makes a member-wise copy independent of its original.
  void detach_copy(const std::optional<torch::Device>& device);

 private:
  friend class AdaptiveSamplerImpl;
  friend class ImportanceSampledLossImpl;
  friend class LearnedUnigramSamplerImpl;
  friend class NGramSamplerImpl;
  friend class TiledSamplerImpl;

  void replace_tensors(const std::function<at::Tensor(const at::Tensor&)>& replace);
  /// A number that grows whenever the state changes.
  int64_t revision() const;
  /// The tables of a tiled draw from q without a context, which are made when they are first needed.
  std::vector<at::Tensor> ranking(at::Device device) const;

  int64_t num_classes_;
  State state_;
  int64_t replaced_ = 0;  // The part of the revision that belongs to earlier tensors.
  mutable std::vector<at::Tensor> tables_;
  mutable int64_t tables_revision_ = 0;
  mutable std::vector<at::Tensor> ranking_;
  mutable int64_t ranking_revision_ = 0;
};

/// Gives a sampler clone(). Keep its tensors in its state or in registered parameters, and reach those, and
/// child modules, by name: the other members are copied as they are.
template <typename Derived, typename Base = SamplerImpl>
class CloneableSampler : public Base {
 public:
  using Base::Base;

  std::shared_ptr<torch::nn::Module> clone(
      const std::optional<torch::Device>& device = std::nullopt) const override {
    auto copy = std::make_shared<Derived>(static_cast<const Derived&>(*this));
    copy->detach_copy(device);
    return copy;
  }

 private:
  void clone_(torch::nn::Module& other, const std::optional<torch::Device>& device) final {
    static_cast<Derived&>(*this) = dynamic_cast<Derived&>(*other.clone(device));
  }
};

/// Holds any sampler: Sampler sampler = UnigramSampler(counts).
class Sampler : public torch::nn::ModuleHolder<SamplerImpl> {
 public:
  template <std::derived_from<SamplerImpl> Impl>
  Sampler(std::shared_ptr<Impl> sampler) : ModuleHolder(std::shared_ptr<SamplerImpl>(std::move(sampler))) {}

  template <std::derived_from<SamplerImpl> Impl>
  Sampler(const torch::nn::ModuleHolder<Impl>& sampler) : Sampler(sampler.ptr()) {}
};

}  // namespace sampled
