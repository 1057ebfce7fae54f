// The library's samplers. sampler(target, K, options) draws; sampler.h has the rest of their interface.
#pragma once

#include <sampled/sampler.h>

#include <atomic>

namespace sampled {
namespace detail {

/// How long a sampler still looks out for a mistake. Draws may run at once, and a copy counts on its own.
struct Countdown {
  explicit Countdown(int64_t first) : left(first) {}
  Countdown(const Countdown& other) : left(other.left.load()) {}
  Countdown& operator=(const Countdown& other) {
    if (this != &other) {
      left = other.left.load();
    }
    return *this;
  }

  mutable std::atomic<int64_t> left;
};

}  // namespace detail

/// q ~ (counts + smoothing)^power, drawn by the alias method. counts is [V]. The sampler never draws a
/// zero, but a layer does, as if it were uniform.
class SAMPLED_API UnigramSamplerImpl : public CloneableSampler<UnigramSamplerImpl> {
 public:
  explicit UnigramSamplerImpl(const at::Tensor& counts, double power = 0.75, double smoothing = 0.0);

 protected:
  Candidates draw(const SampleRequest& request) const override;
  at::Tensor compute_log_prob(const at::Tensor& classes, const at::Tensor& context) const override;
  std::vector<at::Tensor> derive(const State& state) const override;

 private:
  bool learns() const override { return false; }
};
TORCH_MODULE(UnigramSampler);

/// q(c) = log((c + 2) / (c + 1)) / log(V + 1), which suits ids in order of falling frequency.
class SAMPLED_API LogUniformSamplerImpl : public CloneableSampler<LogUniformSamplerImpl> {
 public:
  explicit LogUniformSamplerImpl(int64_t num_classes);

 protected:
  Candidates draw(const SampleRequest& request) const override;
  at::Tensor compute_log_prob(const at::Tensor& classes, const at::Tensor& context) const override;

 private:
  bool learns() const override { return false; }
  const SamplerImpl* steady() const override { return nullptr; }

  detail::Countdown targets_to_watch_{1024};
};
TORCH_MODULE(LogUniformSampler);

/// q(c) = 1 / V.
class SAMPLED_API UniformSamplerImpl : public CloneableSampler<UniformSamplerImpl> {
 public:
  explicit UniformSamplerImpl(int64_t num_classes);

 protected:
  Candidates draw(const SampleRequest& request) const override;
  at::Tensor compute_log_prob(const at::Tensor& classes, const at::Tensor& context) const override;

 private:
  bool learns() const override { return false; }
  const SamplerImpl* steady() const override { return nullptr; }
};
TORCH_MODULE(UniformSampler);

/// q ~ counts^power + smoothing, where update counts the targets after multiplying the counts by `decay`.
/// It starts uniform. An update and a draw cost O(log V) a class.
class SAMPLED_API LearnedUnigramSamplerImpl : public CloneableSampler<LearnedUnigramSamplerImpl> {
 public:
  explicit LearnedUnigramSamplerImpl(int64_t num_classes, double power = 0.75, double smoothing = 1.0,
                                     double decay = 1.0);
  void update(const UpdateRequest& request) override;

 protected:
  Candidates draw(const SampleRequest& request) const override;
  at::Tensor compute_log_prob(const at::Tensor& classes, const at::Tensor& context) const override;
  std::vector<at::Tensor> derive(const State& state) const override;

 private:
  const SamplerImpl* steady() const override { return nullptr; }

  friend class AdaptiveSamplerImpl;
  void learn(const at::Tensor& classes, const at::Tensor& amounts);
};
TORCH_MODULE(LearnedUnigramSampler);

/// Draws K different classes a group from the q of another sampler, with exact inclusion probabilities. The
/// likeliest classes are in every group. At least a quarter of the slots go evenly to all classes, so that
/// none is forgotten. If groups x K is at least 1.5 V, each class is in some group. With K >= V, every group
/// holds every class. A mixture, or negative sampling, draws from the other sampler itself.
class SAMPLED_API TiledSamplerImpl : public CloneableSampler<TiledSamplerImpl> {
 public:
  /// `proposal` must be neither conditional nor in-batch. With `nearby`, a group also always scores the
  /// targets of that many rows around it, in slots of their own. That suits text,
  /// where a model expects the words that it has just seen. Only sampled softmax can use it.
  explicit TiledSamplerImpl(const Sampler& proposal, int64_t nearby = 0);

  bool in_batch() const override { return nearby_ > 0; }
  void update(const UpdateRequest& request) override;
  bool needs_weights() const override;

 protected:
  Candidates draw(const SampleRequest& request) const override;
  at::Tensor compute_log_prob(const at::Tensor& classes, const at::Tensor& context) const override;

 private:
  bool learns() const override { return false; }
  const SamplerImpl* steady() const override { return nullptr; }
  const SamplerImpl& independent() const override;

  int64_t nearby_;
};
TORCH_MODULE(TiledSampler);

/// The different ones among up to K of the batch's targets, taken at random and padded with -1. With m such
/// targets from other rows, Q(c) = 1 - (1 - f(c))^m, where f is the frequency in the data.
///
/// The rows of a group may be one user's, and then do not follow f. So if there are several groups, those
/// targets come from the others, and a group's own are certain, in slots of their own. A target with two or
/// more leading dimensions always has several groups. A layer adds K / 4 uniform samples, for the classes
/// that are never targets. A row's own target is among its samples, so only sampled softmax can use this
/// sampler.
class SAMPLED_API InBatchSamplerImpl : public CloneableSampler<InBatchSamplerImpl> {
 public:
  /// f follows counts [V].
  explicit InBatchSamplerImpl(const at::Tensor& counts);
  /// f is learned.
  explicit InBatchSamplerImpl(int64_t num_classes, double decay = 1.0);

  void update(const UpdateRequest& request) override;
  bool in_batch() const override { return true; }

 protected:
  Candidates draw(const SampleRequest& request) const override;
  at::Tensor compute_log_prob(const at::Tensor& classes, const at::Tensor& context) const override;

 private:
  bool learns() const override { return false; }
  Candidates covering_draw(const SampleRequest& request) const override;

  friend class MixtureSamplerImpl;
  void watch_updates() const;

  detail::Countdown draws_to_watch_{10};
};
TORCH_MODULE(InBatchSampler);

/// Combines samplers: each slot picks its part at random, and Q = K x the sum of weight x q. The weights are
/// scaled to sum to 1, and are equal by default. An InBatchSampler among the parts gets its share of the
/// slots. With one, or with unique draws, repeats are removed from the union, and Q = 1 - the product of (1 -
/// Q of a part).
class SAMPLED_API MixtureSamplerImpl : public CloneableSampler<MixtureSamplerImpl> {
 public:
  explicit MixtureSamplerImpl(const std::vector<Sampler>& samplers, const std::vector<double>& weights = {});

  void update(const UpdateRequest& request) override;
  bool conditional() const override;
  bool in_batch() const override;
  bool needs_weights() const override;

 protected:
  Candidates draw(const SampleRequest& request) const override;
  at::Tensor compute_log_prob(const at::Tensor& classes, const at::Tensor& context) const override;
  std::vector<at::Tensor> derive(const State& state) const override;

 private:
  bool learns() const override { return false; }
  const SamplerImpl* steady() const override;
  Candidates covering_draw(const SampleRequest& request) const override;
  Candidates mixed(const SampleRequest& request, bool covering) const;

  friend class AdaptiveSamplerImpl;
  const std::vector<double>& shares() const;

  mutable std::vector<double> shares_;  // derive keeps them here, so that no draw waits for the device.
};

/// Takes braced lists, which TORCH_MODULE's forwarding constructor cannot.
class MixtureSampler : public torch::nn::ModuleHolder<MixtureSamplerImpl> {
 public:
  MixtureSampler(std::nullptr_t) : ModuleHolder(nullptr) {}
  MixtureSampler(std::shared_ptr<MixtureSamplerImpl> sampler) : ModuleHolder(std::move(sampler)) {}
  MixtureSampler(const std::vector<Sampler>& samplers, const std::vector<double>& weights = {})
      : ModuleHolder(std::make_shared<MixtureSamplerImpl>(samplers, weights)) {}
};

struct NGramSamplerOptions {
  /// 2 or 3.
  TORCH_ARG(int64_t, order) = 2;
  /// From the highest order down, an order that has seen the row's context takes this share of the mass that
  /// is left.
  TORCH_ARG(double, mix) = 0.5;
  /// The unigram's.
  TORCH_ARG(double, power) = 0.75;
  TORCH_ARG(double, smoothing) = 0.0;
};

/// A bigram or trigram of a text, mixed with its unigram. It needs a context, and groups of one row. Memory
/// follows the number of different n-grams. In `tokens`, -1 marks a boundary that no n-gram crosses.
class SAMPLED_API NGramSamplerImpl : public CloneableSampler<NGramSamplerImpl> {
 public:
  NGramSamplerImpl(const at::Tensor& tokens, int64_t num_classes, const NGramSamplerOptions& options = {});
  bool conditional() const override { return true; }

 protected:
  Candidates draw(const SampleRequest& request) const override;
  at::Tensor compute_log_prob(const at::Tensor& classes, const at::Tensor& context) const override;
  std::vector<at::Tensor> derive(const State& state) const override;

 private:
  bool learns() const override { return false; }
};
TORCH_MODULE(NGramSampler);

struct AdaptiveSamplerOptions {
  /// 2 also learns the 32 heaviest classes after each token. It needs a context, and groups of one row.
  TORCH_ARG(int64_t, order) = 1;
  /// The share of the mass that each learned order takes.
  TORCH_ARG(double, mix) = 0.5;
  /// What an update multiplies the weights that it revisits by.
  TORCH_ARG(double, decay) = 0.99;
  /// The first unigram's.
  TORCH_ARG(double, power) = 0.75;
  TORCH_ARG(double, smoothing) = 0.0;
};

/// A proposal that its layer moves toward the model's own distribution, using the importance weights. It
/// starts as the unigram of counts [V], which keeps a share of the mass so that no class is lost.
class SAMPLED_API AdaptiveSamplerImpl : public CloneableSampler<AdaptiveSamplerImpl> {
 public:
  explicit AdaptiveSamplerImpl(const at::Tensor& counts, const AdaptiveSamplerOptions& options = {});

  void update(const UpdateRequest& request) override;
  bool conditional() const override { return !state().empty(); }
  bool needs_weights() const override { return true; }

 protected:
  Candidates draw(const SampleRequest& request) const override;
  at::Tensor compute_log_prob(const at::Tensor& classes, const at::Tensor& context) const override;
  std::vector<at::Tensor> derive(const State& state) const override;

 private:
  const SamplerImpl* steady() const override;
};
TORCH_MODULE(AdaptiveSampler);

}  // namespace sampled
