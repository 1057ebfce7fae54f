// The arithmetic of the samplers that learn, condition or combine, in plain ATen;
// backends/cpu/layered_draw.cpp fuses some of it. The samplers of both languages only hold state and call
// these: function f is also the op sampled::_f. Ids are int64, and masses float64.
#pragma once

#include <ATen/core/Generator.h>
#include <ATen/core/Tensor.h>

#include <string_view>
#include <tuple>
#include <vector>

namespace sampled::proposals {

/// `classes` as int64, after checking that they are ids in [0, num_classes).
at::Tensor checked_classes(const at::Tensor& classes, c10::SymInt num_classes, std::string_view op);

/// Warns if the targets that count are clearly likelier under a uniform q than under the log-uniform one.
/// Returns how many more targets are worth looking at, of the `wanted`.
int64_t watch_order(const at::Tensor& target, int64_t num_classes, int64_t ignore_index, int64_t wanted);

at::Tensor log_uniform_log_prob(const at::Tensor& classes, c10::SymInt num_classes);

/// Refuses a LearnedUnigramSampler's counts, which an InBatchSampler has long drawn with, if they are all 0.
void require_updated(const at::Tensor& counts);

// Counts that decay. Rather than shrink all counts, an update raises `scale`: the true counts are counts /
// scale. Their tree is a TreeDistribution with q(c) ~ count^power + smoothing.

at::Tensor count_tree(const at::Tensor& counts, const at::Tensor& scale, double power, double smoothing,
                      double decay);

/// Decays the counts, then adds amounts[i] to classes[i], in O(log V) each.
void learn_counts(const at::Tensor& counts, const at::Tensor& scale, const at::Tensor& sums,
                  const at::Tensor& classes, const at::Tensor& amounts, double power, double smoothing,
                  double decay);

at::Tensor tree_log_prob(const at::Tensor& sums, const at::Tensor& classes);

/// The (context, class, weight) of each pair of a row and one of its samples, as three vectors. One that does
/// not count has (-1, 0, 0). The context is the row's latest token, and without one that vector is empty, and
/// the rows of a group are summed.
/// target [...] or [..., T], samples [G, K], weights [..., K].
std::tuple<at::Tensor, at::Tensor, at::Tensor> weighted_pairs(const at::Tensor& target,
                                                              const std::optional<at::Tensor>& context,
                                                              const at::Tensor& samples,
                                                              const at::Tensor& weights, int64_t num_classes,
                                                              int64_t ignore_index);

// Conditional proposals. Where a row's context is known to `tables`, they give it the share `mix` of the
// mass, and a base proposal the rest. `tables` is the result of ngram_tables or, with `adaptive`, followers
// and their weights.

/// The previous tokens of rows of the shape `leading`, as [N, C]. With one leading dimension, [N] will do.
at::Tensor context_rows(const std::optional<at::Tensor>& context, c10::SymIntArrayRef leading);

/// The different n-grams [M, order] of a text, and their counts [M]. -1 stands for the start or a boundary.
std::tuple<at::Tensor, at::Tensor> count_ngrams(const at::Tensor& text, int64_t num_classes, int64_t order);

/// Four sorted arrays for each order from the highest down to 2.
std::vector<at::Tensor> ngram_tables(const at::Tensor& ngrams, const at::Tensor& counts, int64_t num_classes);

/// Refuses a context [N, C] that the tables cannot use.
void check_context(const at::Tensor& context, at::TensorList tables, bool adaptive);

/// log q(classes | context) from the base proposal's log q(classes). The first dimensions of `classes` are
/// the rows.
at::Tensor conditional_log_prob(const at::Tensor& base_log_prob, const at::Tensor& classes,
                                const at::Tensor& context, at::TensorList tables, bool adaptive,
                                const at::Tensor& mix, c10::SymInt num_classes);

/// For each context that occurs: decays its followers' weights [V, S], adds the amounts and keeps the S
/// heaviest.
void learn_followers(const at::Tensor& followers, const at::Tensor& weights, const at::Tensor& contexts,
                     const at::Tensor& classes, const at::Tensor& amounts, double decay);

// Mixtures. Some slots hold the batch's own targets, and each of the others picks one of the remaining parts
// by their `shares`. Either kind may be missing.

/// Up to `slots` of the counted targets [N, T] for each group, at random and padded with -1. With several
/// groups they are from the others' rows. Also the number of other rows' targets among them [G], and at
/// least 1.
std::tuple<at::Tensor, at::Tensor> batch_pool(const at::Tensor& target, c10::SymInt slots, c10::SymInt groups,
                                              int64_t ignore_index, int64_t stream,
                                              std::optional<at::Generator> generator);

/// The mixture's samples, from a full draw of each part and a uniform number for each slot of all but the
/// first. With `unique`, a group has its different classes and then -1.
at::Tensor mix_samples(const std::optional<at::Tensor>& from_batch, at::TensorList drawn,
                       at::TensorList uniforms, at::ArrayRef<double> shares, bool unique);

at::Tensor mixed_log_prob(at::TensorList log_probs, at::ArrayRef<double> shares);

/// log Q of classes that have a row for each group or each row of the target, from their log q under each
/// part. With `unique`, Q is the chance that some draw of some part gives the class. `log_missed` is the log
/// of the chance that further, uniform draws do not.
at::Tensor mixture_log_q(const std::optional<at::Tensor>& batch_log_prob,
                         const std::optional<at::Tensor>& batch_draws, at::TensorList log_probs,
                         at::ArrayRef<double> shares, c10::SymInt draws, bool unique, double log_missed);

}  // namespace sampled::proposals
