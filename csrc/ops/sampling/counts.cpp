#include <bit>

#include "backends/aten/slots.h"
#include "core/tensor_checks.h"
#include "ops/sampling/proposals.h"

namespace sampled::proposals {
namespace {

using at::Tensor;

// pow() rounds the last elements of an array differently, and a tree must be the same however it was reached.
Tensor mass_of(const Tensor& counts, double power) {
  return power == 1 ? counts : (counts.log() * power).exp().masked_fill(counts == 0, 0);
}

/// Sets the masses of some classes in a tree, and the sums above them. A class that repeats has one mass.
void set_leaves(const Tensor& sums, const Tensor& classes, const Tensor& masses) {
  Tensor nodes = classes + sums.numel() / 2;
  sums.index_copy_(0, nodes, masses);
  // Leaves lie at two depths. The paths from the upper ones arrive early and wait at the root.
  for (int64_t deepest = sums.numel() - 1; deepest > 1; deepest /= 2) {
    nodes = nodes.bitwise_right_shift(1).clamp_min(1);
    sums.index_copy_(0, nodes, sums.index_select(0, 2 * nodes) + sums.index_select(0, 2 * nodes + 1));
  }
}

}  // namespace

Tensor checked_classes(const Tensor& classes, c10::SymInt num_classes, std::string_view op) {
  ops::check_ids(std::string(op).c_str(), "classes", classes, classes.device());
  return aten::checked_ids(op, {"classes"}, classes, num_classes);
}

Tensor log_uniform_log_prob(const Tensor& classes, c10::SymInt num_classes) {
  const Tensor ranks = classes.to(at::kDouble) + 1;
  return ranks.reciprocal().log1p().log() - ranks.new_full({}, num_classes).log1p().log();
}

int64_t watch_order(const Tensor& target, int64_t num_classes, int64_t ignore_index, int64_t wanted) {
  constexpr int64_t kFewest = 16;
  if (at::isTensorSubclassLike(target) || ops::is_capturing(target.device())) {
    return wanted;
  }
  const Tensor classes = target.masked_select(target != ignore_index);
  if (classes.numel() >= kFewest) {
    const Tensor gains = log_uniform_log_prob(classes, num_classes) + std::log(num_classes);
    // The margin leaves alone the small vocabularies, where the two hardly differ.
    if ((gains.mean() + 3 * gains.std() / std::sqrt(classes.numel())).item<double>() < -0.1) {
      TORCH_WARN(
          "LogUniformSampler: the targets' ids are not in order of falling frequency, so it draws worse ",
          "than a uniform sampler would. Sort the vocabulary, or use UnigramSampler(counts).");
      return 0;
    }
  }
  return std::max<int64_t>(wanted - std::max(classes.numel(), kFewest), 0);
}

void require_updated(const Tensor& counts) {
  TORCH_CHECK_VALUE(
      at::isTensorSubclassLike(counts) || counts.any().item<bool>(),
      "InBatchSampler has no counts and has never been updated, so the model would rank frequent ",
      "classes too low. Give it counts, leave the draw to a layer, or call its update in every step.");
}

Tensor count_tree(const Tensor& counts, const Tensor& scale, double power, double smoothing, double decay) {
  constexpr const char* kOp = "LearnedUnigramSampler";
  require(kOp, power >= 0 && power <= 4, "power", "from 0 to 4", power);
  require(kOp, smoothing >= 0 && std::isfinite(smoothing), "smoothing", "finite and at least 0", smoothing);
  require(kOp, decay > 0 && decay <= 1, "decay", "above 0 and at most 1", decay);
  if (counts.is_meta()) {
    return counts.new_empty({2 * counts.numel()});
  }
  TORCH_CHECK_VALUE((counts.isfinite() & (counts >= 0)).all().item<bool>() && scale.item<double>() > 0,
                    "LearnedUnigramSampler: counts must be finite and at least 0, and their scale above 0.");
  const int64_t leaves = counts.numel();
  Tensor sums = counts.new_empty({2 * leaves});
  sums[0].fill_(smoothing * std::pow(scale.item<double>(), power));
  sums.slice(0, leaves).copy_(mass_of(counts, power));
  for (auto first = static_cast<int64_t>(std::bit_floor(static_cast<uint64_t>(leaves))); first >= 1;
       first /= 2) {
    const int64_t last = std::min(2 * first, leaves);
    sums.slice(0, first, last)
        .copy_(sums.slice(0, 2 * first, 2 * last, 2) + sums.slice(0, 2 * first + 1, 2 * last, 2));
  }
  return sums;
}

void learn_counts(const Tensor& counts, const Tensor& scale, const Tensor& sums, const Tensor& classes,
                  const Tensor& amounts, double power, double smoothing, double decay) {
  constexpr double kLargestScale = 1e30;
  const int64_t leaves = counts.numel();
  ops::check_dense_on("update", "target", classes, counts.device());
  const Tensor ids = checked_classes(classes, leaves, "update");
  const double raised = scale.item<double>() / decay;
  if (raised > kLargestScale) {
    counts.div_(raised).index_add_(0, ids, amounts);
    sums.copy_(count_tree(counts, scale.fill_(1), power, smoothing, decay));
    return;
  }
  scale.fill_(raised);
  counts.index_add_(0, ids, amounts * raised);
  sums[0].fill_(smoothing * std::pow(raised, power));

  static const auto handle = ops::find_op<decltype(set_leaves)>("sampled::_set_leaves");
  handle.call(sums, ids, mass_of(counts.index_select(0, ids), power));
}

Tensor tree_log_prob(const Tensor& sums, const Tensor& classes) {
  const c10::SymInt leaves = sums.sym_numel() / 2;
  return ((sums.take(classes + leaves) + sums[0]) / (sums[1] + sums[0] * leaves)).log();
}

std::tuple<Tensor, Tensor, Tensor> weighted_pairs(const Tensor& target, const std::optional<Tensor>& context,
                                                  const Tensor& samples, const Tensor& weights,
                                                  int64_t num_classes, int64_t ignore_index) {
  ops::check_ids("update", "samples", samples, target.device());
  ops::check_floating("update", "weights", weights, target.device());
  TORCH_CHECK(samples.dim() == 2 && (samples.size(0) > 0 || target.numel() == 0) && samples.size(1) > 0 &&
                  weights.dim() >= 1 && weights.size(-1) == samples.size(1) &&
                  target.dim() >= weights.dim() - 1 &&
                  target.sizes().slice(0, weights.dim() - 1) == weights.sizes().slice(0, weights.dim() - 1),
              "update: weights must be [..., K] for target [...] and samples [G, K], but their shapes are ",
              weights.sizes(), ", ", target.sizes(), " and ", samples.sizes(), ".");
  Tensor amounts = weights.detach().reshape({-1, samples.size(1)});
  const int64_t rows = amounts.size(0);
  const Tensor ignored = (target == ignore_index)
                             .reshape({rows, target.numel() / std::max<int64_t>(rows, 1)})
                             .all(1, /*keepdim=*/true);
  const bool by_group = !context.has_value() && rows > samples.size(0);
  const Tensor classes = by_group ? samples : aten::by_row(samples, rows);
  const Tensor spare = by_group ? classes == -1 : ignored | (classes == -1);
  amounts = amounts.to(c10::promoteTypes(amounts.scalar_type(), at::kFloat)).masked_fill(ignored, 0);
  if (by_group) {
    amounts = amounts.new_zeros(samples.sizes())
                  .index_add_(0, aten::by_row(at::arange(samples.size(0), samples.options()), rows), amounts);
  }
  const Tensor kept = amounts.to(at::kDouble).masked_fill(spare, 0).flatten();
  TORCH_CHECK_VALUE(rows == 0 || (kept.min().item<double>() >= 0 && std::isfinite(kept.sum().item<double>())),
                    "update: weights must be finite and at least 0.");
  const Tensor contexts =
      context.has_value() ? context->slice(1, -1).masked_fill(spare, -1).flatten() : classes.new_empty({0});
  return {contexts, checked_classes(classes.masked_fill(spare, 0).flatten(), num_classes, "update"), kept};
}

TORCH_LIBRARY_IMPL(sampled, CompositeExplicitAutograd, m) {
  m.impl("_set_leaves", &set_leaves);
}

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("_checked_classes(Tensor classes, SymInt num_classes, str op) -> Tensor", &checked_classes);
  m.def("_log_uniform_log_prob(Tensor classes, SymInt num_classes) -> Tensor", &log_uniform_log_prob);
  m.def("_watch_order(Tensor target, int num_classes, int ignore_index, int wanted) -> int", &watch_order);
  m.def("_require_updated(Tensor counts) -> ()", &require_updated);
  m.def("_count_tree(Tensor counts, Tensor scale, float power, float smoothing, float decay) -> Tensor", &count_tree);
  m.def("_learn_counts(Tensor(a!) counts, Tensor(b!) scale, Tensor(c!) sums, Tensor classes, Tensor amounts, float power, float smoothing, float decay) -> ()", &learn_counts);
  m.def("_set_leaves(Tensor(a!) sums, Tensor classes, Tensor masses) -> ()");
  m.def("_tree_log_prob(Tensor sums, Tensor classes) -> Tensor", &tree_log_prob);
  m.def("_weighted_pairs(Tensor target, Tensor? context, Tensor samples, Tensor weights, int num_classes, int ignore_index) -> (Tensor, Tensor, Tensor)", &weighted_pairs);
}
// clang-format on

}  // namespace sampled::proposals
