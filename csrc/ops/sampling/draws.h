// The private sampling ops, for the layers and samplers.
#pragma once

#include <sampled/sampling.h>

namespace sampled::ops {

at::Tensor draw_seed(at::Device device, const std::optional<at::Generator>& generator);

/// Has the samples of a unique draw carry that flag too, for a loss that is given the tensors one by one.
Candidates flagged(Candidates drawn);
bool is_flagged_unique(const at::Tensor& samples);

/// Draws from a TreeDistribution.
Candidates sample_tree(const at::Tensor& target, const at::Tensor& sums, int64_t num_samples,
                       const SamplingOptions& options);

/// The masses, order and tails of TiledDrawCall, from log q [V].
std::vector<at::Tensor> tiling_tables(const at::Tensor& log_probs);

Candidates sample_tiled(const at::Tensor& target, at::TensorList tables, int64_t num_samples,
                        const SamplingOptions& options);

/// A tiled draw [G, K] for the targets `ids`, with `window` x T more slots. They hold, for certain, the
/// classes in the `window` rows of `ids` [N, T] that are nearest to each group's middle.
std::tuple<at::Tensor, at::Tensor, at::Tensor> with_nearby(const at::Tensor& samples,
                                                           const at::Tensor& sample_log_q,
                                                           const at::Tensor& target_log_q,
                                                           const at::Tensor& ids, c10::SymInt window,
                                                           int64_t ignore_index);

/// The classes [M] to which log q [V] gives under a fiftieth of an even share, and their mask [V].
std::vector<at::Tensor> starved_classes(const at::Tensor& log_probs);

/// tiling_tables, after giving those classes their share.
std::vector<at::Tensor> covering_tables(const at::Tensor& log_probs);

/// A draw for `target` in which those classes, M >= 1 of them, have their share.
std::tuple<at::Tensor, at::Tensor, at::Tensor> with_starved(
    const at::Tensor& samples, const at::Tensor& sample_log_q, const at::Tensor& target_log_q, bool unique,
    const at::Tensor& target, const at::Tensor& classes, const at::Tensor& mask, int64_t ignore_index,
    int64_t stream, std::optional<at::Generator> generator);

/// The draw of LayeredDrawCall. `unigram` is the result of alias_table.
Candidates sample_layered(const at::Tensor& target, const std::optional<at::Tensor>& context,
                          at::TensorList unigram, const std::optional<at::Tensor>& sums, double learned_share,
                          at::TensorList tables, const std::optional<at::Tensor>& mix, int64_t num_samples,
                          const SamplingOptions& options);

/// An integer in [0, bound) for each element of the samples `like` [G, K].
at::Tensor sample_below(int64_t bound, const at::Tensor& like, int64_t stream,
                        const std::optional<at::Generator>& generator);

/// A float64 in [0, 1) for each element of the samples `like` [G, K].
at::Tensor sample_unit_interval(const at::Tensor& like, int64_t stream,
                                std::optional<at::Generator> generator);

/// Fails if a target that counts has log_q = -infinity. It returns a copy, so that a compiler keeps the
/// check.
at::Tensor checked_target(const at::Tensor& target, const at::Tensor& log_q, int64_t ignore_index,
                          const char* op);

}  // namespace sampled::ops
