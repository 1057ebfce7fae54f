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

class SamplerImpl;

namespace detail {

/// Who has taught a sampler what. It is not saved: a program shows again in its first step that it updates by
/// hand.
struct Record {
  bool automatic = true;
  at::Tensor latest;      // The targets of the latest update,
  bool by_layer = false;  // and whose it was.
  int64_t lessons = 0;    // The layer's, since anything else changed the state.
  int64_t targets = 0;    // How many they had.
  std::map<const SamplerImpl*, std::map<std::string, at::Tensor>> before;
  int64_t revision = -1;  // After them.
};

}  // namespace detail

/// A proposal distribution q over classes. To write your own, derive from CloneableSampler and override draw
/// and compute_log_prob, and update if it learns.
///
/// A sampler's state is among its buffers, but to(dtype) leaves it alone. In eval() it learns nothing.
/// For a device without float64 it stays on the CPU, works there, and sends its results over in float32.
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

  /// Learns from a batch, if this sampler learns. A layer calls it in each backward pass. It must not run
  /// beside a draw.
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
  friend class MixtureSamplerImpl;
  friend class NGramSamplerImpl;
  friend class NegativeSamplingLossImpl;
  friend class SampledLossImpl;
  friend class TiledSamplerImpl;

  /// The tables that follow from the whole q without a context.
  enum Tabulation : uint8_t { kRanking, kCoveringRanking, kStarved };

  /// Whether it may learn itself, and not only through its parts.
  virtual bool learns() const { return true; }
  /// The sampler that makes independent draws of this one's q.
  virtual const SamplerImpl& independent() const { return *this; }
  /// The sampler whose q tells which classes this one starves, or null if it starves none. One that learns
  /// names a part that does not, so that no step goes through all classes.
  virtual const SamplerImpl* steady() const { return this; }
  /// A layer's draw. Nothing would lower the scores of classes that are never drawn, so it reaches those too.
  virtual Candidates covering_draw(const SampleRequest& request) const;
  /// Independent draws of q.
  Candidates independent_draw(const SampleRequest& request) const;

  // See lessons.cpp.
  std::vector<SamplerImpl*> learners();
  /// A layer's update.
  void teach(const std::function<UpdateRequest()>& lesson);
  /// Whether an update is to go ahead. That of a program may first undo the layer's lessons of the same
  /// batch.
  bool admits(const UpdateRequest& request);
  void update_admitted(const UpdateRequest& request);

  void replace_tensors(const std::function<at::Tensor(const at::Tensor&)>& replace);
  /// Lists `state` among the buffers, in place of the tensors that have the keys of the sampler's.
  void list_as_buffers(const State& state);
  /// Runs a method of Module's that must not see the state.
  void without_state(const std::function<void()>& method);
  /// A number that grows whenever the state changes.
  int64_t revision() const;
  /// The same with the state of its parts.
  int64_t whole_revision() const;
  /// They are made when they are first needed.
  std::vector<at::Tensor> tabulated(Tabulation which, at::Device device) const;
  void forget_tabulated();

  int64_t num_classes_;
  State state_;
  int64_t replaced_ = 0;  // The part of the revision that belongs to earlier tensors.
  mutable std::vector<at::Tensor> tables_;
  mutable int64_t tables_revision_ = 0;
  mutable std::map<Tabulation, std::pair<int64_t, std::vector<at::Tensor>>>
      tabulated_;  // With their revisions.
  detail::Record record_;
  bool undoable_ = false;  // Whether all that it learns is in its state.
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
