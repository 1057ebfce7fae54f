// The rank of a target. The back ends count its rivals, and all choices about ties, exclusions and padding
// are made here.
#include <ATen/ops/arange.h>
#include <c10/core/GradMode.h>
#include <sampled/exact.h>

#include "backends/aten/support.h"
#include "core/calls/exact.h"
#include "core/tensor_checks.h"
#include "ops/arguments.h"

namespace sampled {
namespace ops {
namespace {

/// Above every rank, and small enough to compute with.
constexpr int64_t kUnranked = kMaxSize;

Tensor rivals_meta(const RivalsCall& call) {
  return call.target.new_empty_symint({call.target.sym_size(0), call.target.sym_size(1), RivalsCall::kCounts},
                                      at::kLong);
}

/// A number from 0 to `most` for each target. Multiples of irrational numbers spread evenly over a range, and
/// leave the generators alone.
Tensor spread_evenly(const Tensor& target, const Tensor& most) {
  constexpr int64_t kOne = int64_t{1} << 31;
  constexpr int64_t kGoldenRatio = 1327217885;  // Their fractions, times kOne.
  constexpr int64_t kRootOfTwo = 889516852;
  const Tensor places = at::arange(most.sym_numel(), most.options()).view_symint(most.sym_sizes());
  const Tensor fractions = ((places + 1) * kGoldenRatio + target.to(at::kLong) * kRootOfTwo).remainder(kOne);
  return (fractions * (most + 1)).div(kOne, "floor");
}

/// Such a call has a recall of 0 whatever the model, so its `exclude` is probably the list of true answers.
void refuse_if_all_miss(const Tensor& counted, const Tensor& excluded) {
  constexpr const char* kProblem =
      "every target is in exclude. Pass keep_targets=True if exclude lists the true answers, or "
      "keep_targets=False to count an excluded target as a miss.";
  aten::check_none(counted.sum().gt(1) & counted.eq(excluded).all(), "target_rank", kProblem,
                   [&](int64_t /*index*/) { TORCH_CHECK_VALUE(false, "target_rank: ", kProblem); });
}

Tensor rank_op(const Tensor& input, const Tensor& weight, const OptionalTensor& bias, const Tensor& target,
               int64_t ignore_index, const OptionalTensor& temperature, bool cosine,
               const OptionalTensor& exclude, std::optional<double> softcap, std::string_view ties,
               std::optional<bool> keep_targets) {
  auto options = options_of<TargetRankFuncOptions>(score_settings(temperature, cosine, exclude));
  options.softcap(softcap).ignore_index(ignore_index).ties(std::string(ties)).keep_targets(keep_targets);
  return target_rank(input, weight, or_undefined(bias), target, options);
}

/// Only exported graphs call it. An ignored target has -1.
struct StoredRankCall : Scoring {
  static constexpr const char* kName = "sampled::_target_rank";
  using Result = Tensor;

  bool loses_ties = false;

  auto fields() { return std::tuple_cat(Scoring::fields(), std::tie(loses_ties)); }
};

Tensor stored_rank(const StoredRankCall& call) {
  const Tensor ranks = dispatch(RivalsCall{call}).narrow(2, 0, call.loses_ties ? 3 : 2).sum(2);
  return ranks.masked_fill(call.target.eq(call.ignore_index), -1);
}

}  // namespace

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  // An exported graph leaves out an argument that equals the schema's default, so that of `ties` cannot change.
  m.def("target_rank(Tensor input, Tensor weight, Tensor? bias, Tensor target, *, int ignore_index=-100, Tensor? temperature=None, bool cosine=False, Tensor? exclude=None, float? softcap=None, str ties='index', bool? keep_targets=None) -> Tensor", &rank_op);

  m.def("_count_rivals(Tensor input, Tensor weight, Tensor? bias, bool cosine, Tensor target, int ignore_index, ScalarType product_type, Tensor? exclude, float softcap) -> Tensor");
  m.def("_target_rank(Tensor input, Tensor weight, Tensor? bias, bool cosine, Tensor target, int ignore_index, ScalarType product_type, Tensor? exclude, float softcap, bool loses_ties) -> Tensor");
  implement<StoredRankCall, stored_rank>(m);
}
// clang-format on

TORCH_LIBRARY_IMPL(sampled, Meta, m) {
  implement<RivalsCall, rivals_meta>(m);
}

}  // namespace ops

at::Tensor target_rank(const at::Tensor& input, const at::Tensor& weight, const at::Tensor& bias,
                       const at::Tensor& target, const TargetRankFuncOptions& options) {
  const at::NoGradGuard guard;
  const std::string& ties = options.ties();
  require("target_rank", ties == "random" || ties == "mean" || ties == "worst" || ties == "index", "ties",
          R"("random", "mean", "worst" or "index")", ties);
  detail::OpSettings settings = op_settings(options);
  settings.ignore_index = options.ignore_index();
  const ops::Flattened batch("target_rank", input, weight, bias, target, settings);
  const at::Tensor& targets = batch.scoring().target;
  const at::Tensor counts = ops::dispatch(ops::RivalsCall{batch.scoring()});

  at::Tensor ahead = counts.narrow(2, 1, ties == "index" ? 1 : 2).sum(2);  // Of the rivals that tie.
  if (ties == "random") {
    ahead = ops::spread_evenly(targets, ahead);
  } else if (ties == "mean") {
    ahead = ahead.to(batch.scoring().arithmetic()).div(2);
  }
  at::Tensor ranked = targets.ne(settings.ignore_index);
  if (settings.exclude.defined() && options.keep_targets() != true) {
    const at::Tensor excluded = counts.select(2, 3).gt(0);
    if (!options.keep_targets().has_value()) {
      ops::refuse_if_all_miss(ranked, excluded);
    }
    ranked = ranked & ~excluded;
  }
  const at::Tensor ranks = ahead.add(counts.select(2, 0)).masked_fill(~ranked, ops::kUnranked);
  return (target.sym_numel() == 0 ? ranks.slice(1, 0, 0) : ranks).reshape_symint(target.sym_sizes());
}

}  // namespace sampled
