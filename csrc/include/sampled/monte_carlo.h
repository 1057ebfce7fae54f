#pragma once

// Monte Carlo estimators, samplers and Markov chains, batched over tensors on any device.
//
// A log-density is -inf outside its support; NaN and +inf are errors. The samplers and chains take
// unnormalised ones. Each estimator says which of its own must be normalised.
// `generator` seeds the draws made here. A callable that draws needs its own, which may be the same one.
// Callables must not change their argument in place.

#include <ATen/core/Generator.h>
#include <ATen/core/Tensor.h>
#include <sampled/macros.h>
#include <torch/arg.h>

#include <cstdint>
#include <functional>
#include <optional>
#include <utility>
#include <variant>
#include <vector>

namespace sampled::monte_carlo {

/// Maps a batch of points [n, ...] to one result per point.
using Function = std::function<at::Tensor(const at::Tensor&)>;

struct DrawOptions {
  TORCH_ARG(std::optional<at::Generator>, generator);
};

struct Estimate {
  at::Tensor mean;
  at::Tensor standard_error;  ///< NaN for one draw. Not `stderr` as in Python, which is a macro here.
};

/// The average of independent draws `values` [n, ...].
SAMPLED_API Estimate expectation(const at::Tensor& values);

/// The integral of `f` over the box from `low` to `high`, which broadcast to the shape of one point.
SAMPLED_API Estimate integrate(const Function& f, const at::Tensor& low, const at::Tensor& high,
                               int64_t num_samples, const DrawOptions& options = {});

struct ImportanceOptions {
  TORCH_ARG(bool, self_normalize) = false;
};

struct ImportanceEstimate : Estimate {
  at::Tensor ess;    ///< (sum w)^2 / sum w^2
  at::Tensor log_z;  ///< log mean w
};

/// E_p[f] from n draws of q, with w = p / q. mean(w f) needs both p and q normalised. With self_normalize it
/// is sum(w f) / sum(w), which needs neither. log_p and log_q [n, *batch], values [n, *batch, ...].
SAMPLED_API ImportanceEstimate importance_estimate(const at::Tensor& values, const at::Tensor& log_p,
                                                   const at::Tensor& log_q,
                                                   const ImportanceOptions& options = {});

/// mean(w f) / Z, where Z = mean(p / q2) comes from independent draws [m, *batch] of a second proposal.
/// Both proposals must be normalised, and p need not be.
/// `standard_error` covers both sets of draws, `ess` describes the first and `log_z` the second.
SAMPLED_API ImportanceEstimate two_proposal_estimate(const at::Tensor& values, const at::Tensor& log_p,
                                                     const at::Tensor& log_q,
                                                     const at::Tensor& normalizer_log_p,
                                                     const at::Tensor& normalizer_log_q);

/// inverse_cdf(u) for u of shape `size`, uniform strictly between 0 and 1. `like` is float32 or float64.
SAMPLED_API at::Tensor inverse_transform(const Function& inverse_cdf, at::IntArrayRef size,
                                         at::TensorOptions like = {}, const DrawOptions& options = {});

/// Indices [..., num_samples], drawn with replacement in proportion to `weights` [..., V].
SAMPLED_API at::Tensor categorical(const at::Tensor& weights, int64_t num_samples,
                                   const DrawOptions& options = {});

/// Standard normal draws, in pairs sqrt(-2 log u) (cos 2 pi v, sin 2 pi v). `like` is float32 or float64.
SAMPLED_API at::Tensor box_muller(at::IntArrayRef size, at::TensorOptions like = {},
                                  const DrawOptions& options = {});

struct RejectionOptions {
  /// A lower acceptance rate is an error, raised after about 30 / min_acceptance proposals.
  TORCH_ARG(double, min_acceptance) = 1e-4;
  TORCH_ARG(std::optional<at::Generator>, generator);
};

struct RejectionSamples {
  at::Tensor samples;  ///< [num_samples, ...]
  double acceptance_rate = 0;
};

/// Exact draws from p, given log p <= log_bound + log q. propose(n) gives n draws of q; an empty `log_q`
/// means 0.
SAMPLED_API RejectionSamples rejection_sample(const Function& log_p,
                                              const std::function<at::Tensor(int64_t)>& propose,
                                              const Function& log_q, double log_bound, int64_t num_samples,
                                              const RejectionOptions& options = {});

struct SAMPLED_API Chains {
  at::Tensor samples;          ///< [steps, chains, dim]
  at::Tensor acceptance_rate;  ///< [chains], after burn-in

  /// Split R-hat [dim], near 1 when all halves of chains agree. Needs 4 steps; NaN for a constant coordinate.
  [[nodiscard]] at::Tensor r_hat() const;
  /// The effective sample size [dim] of all chains together, on the same terms.
  [[nodiscard]] at::Tensor ess() const;
};

/// Maps states x [chains, dim] to proposed states y and log q(x | y) - log q(y | x) [chains].
using Proposal = std::function<std::pair<at::Tensor, at::Tensor>(const at::Tensor&)>;

struct MetropolisHastingsOptions {
  using StepSize = std::variant<double, at::Tensor>;

  /// The random walk's standard deviation. A tensor broadcasts to [chains, dim].
  TORCH_ARG(StepSize, step_size) = 1.0;
  TORCH_ARG(int64_t, burn_in) = 0;
  /// Replaces the random walk.
  TORCH_ARG(Proposal, proposal);
  TORCH_ARG(std::optional<at::Generator>, generator);
};

/// Runs a chain from each row of `initial` [chains, dim], and keeps the `num_steps` states after burn-in.
SAMPLED_API Chains metropolis_hastings(const Function& log_p, const at::Tensor& initial, int64_t num_steps,
                                       const MetropolisHastingsOptions& options = {});

struct GibbsOptions {
  TORCH_ARG(int64_t, burn_in) = 0;
};

/// The same by sweeps over the coordinates: conditional i maps the state [chains, dim] to a new coordinate i
/// [chains].
SAMPLED_API Chains gibbs(const std::vector<Function>& conditionals, const at::Tensor& initial,
                         int64_t num_steps, const GibbsOptions& options = {});

/// A conditional that sets coordinate `index` to one of `candidates` [M] or [chains, M], in proportion to p.
/// `log_p` sees [chains * M, dim]. It is exact for a discrete coordinate whose values are all listed.
SAMPLED_API Function candidate_conditional(Function log_p, int64_t index, at::Tensor candidates,
                                           const DrawOptions& options = {});

}  // namespace sampled::monte_carlo
