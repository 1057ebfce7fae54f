// Ops that draw classes. The modules of samplers.h wrap them.
#pragma once

#include <ATen/core/Generator.h>
#include <ATen/core/Tensor.h>
#include <sampled/macros.h>
#include <torch/arg.h>

#include <optional>
#include <tuple>

namespace sampled {

/// A draw, with what a loss needs to correct for it. Q(c) is the expected count of class c in a group's draw.
struct Candidates {
  at::Tensor samples;       ///< [groups, K] int64; -1 is an empty slot.
  at::Tensor sample_log_q;  ///< [groups, K] float64.
  at::Tensor target_log_q;  ///< The shape of the target, float64; 0 where the target is ignored.
  bool unique = false;      ///< Whether a group holds no class twice.
};

/// The stream that draws take by default: the environment's RANK, as torchrun sets it, or 0.
SAMPLED_API int64_t default_stream();

struct SamplingOptions {
  /// Independent draws. Row i of N uses group i * groups / N.
  TORCH_ARG(int64_t, groups) = 1;
  /// Draw until a group has K different classes. If that took T tries, Q(c) = 1 - (1 - q(c))^T.
  TORCH_ARG(bool, unique) = false;
  /// Whether the target's last dimension holds several targets of one row.
  TORCH_ARG(bool, multi_target) = false;
  TORCH_ARG(int64_t, ignore_index) = -100;
  /// Different streams draw different classes from one seed. Give each process of a job its rank.
  TORCH_ARG(int64_t, stream) = default_stream();
  TORCH_ARG(std::optional<at::Generator>, generator);
  /// [..., C]: each row's previous tokens, the latest last. Only conditional samplers read it.
  TORCH_ARG(at::Tensor, context);
};

/// Prepares q(c) ~ (counts[c] + smoothing)^power for sample_unigram, in O(V). A zero is never drawn.
/// counts [V] of any real dtype. Returns the table [V] and log q [V] in float64.
SAMPLED_API std::tuple<at::Tensor, at::Tensor> alias_table(const at::Tensor& counts, double power = 0.75,
                                                           double smoothing = 0.0);

/// Draws from the distribution that alias_table prepared, in O(1) a sample.
SAMPLED_API Candidates sample_unigram(const at::Tensor& target, const at::Tensor& table,
                                      const at::Tensor& log_probs, int64_t num_samples,
                                      const SamplingOptions& options = {});

/// Draws from q(c) = log((c + 2) / (c + 1)) / log(V + 1), which suits ids in order of falling frequency.
SAMPLED_API Candidates sample_log_uniform(const at::Tensor& target, int64_t num_classes, int64_t num_samples,
                                          const SamplingOptions& options = {});

/// Draws from q(c) = 1 / V.
SAMPLED_API Candidates sample_uniform(const at::Tensor& target, int64_t num_classes, int64_t num_samples,
                                      const SamplingOptions& options = {});

}  // namespace sampled
