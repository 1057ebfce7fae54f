// Every shape here follows from the sizes alone, so these ops compile into a graph.
#include <ATen/ops/cat.h>
#include <ATen/ops/constant_pad_nd.h>

#include <numeric>

#include "backends/aten/slots.h"
#include "core/tensor_checks.h"
#include "ops/sampling/draws.h"
#include "ops/sampling/proposals.h"

namespace sampled::proposals {

using at::Tensor;
using aten::by_row;
using c10::SymInt;

namespace {

/// The first counted targets of each group. Only the graphs that versions 0.2 and 0.3 exported call it.
std::tuple<Tensor, Tensor> batch_samples(const Tensor& target, SymInt num_samples, double share,
                                         SymInt groups, int64_t ignore_index) {
  if (share < 1) {
    const int64_t all = num_samples.guard_int(__FILE__, __LINE__);
    num_samples = std::clamp<int64_t>(std::llround(share * static_cast<double>(all)), 1, all - 1);
  }
  const Tensor ids = target.to(at::kLong).flatten();
  const Tensor group =
      by_row(at::arange(groups, ids.options()), target.sym_size(0)).unsqueeze(1).expand_as(target).flatten();
  const Tensor counted = (ids != ignore_index).to(at::kLong);
  const Tensor sizes = ids.new_zeros_symint({groups}).index_add(0, group, counted);
  const Tensor place = counted.cumsum(0) - 1 - (sizes.cumsum(0) - sizes).index_select(0, group);
  // Targets that are ignored, or come too late, land in one spare slot at the end.
  const Tensor slot = (group * num_samples + place)
                          .masked_fill((counted == 0) | (place >= num_samples), -1)
                          .remainder(groups * num_samples + 1);
  const Tensor samples = ids.new_full_symint({groups * num_samples + 1}, -1).scatter(0, slot, ids);
  return {samples.slice(0, 0, -1).view_symint({groups, num_samples}),
          (sizes.clamp_max(num_samples) - 1).clamp_min(1).to(at::kDouble)};
}

}  // namespace

std::tuple<Tensor, Tensor> batch_pool(const Tensor& target, SymInt slots, SymInt groups, int64_t ignore_index,
                                      int64_t stream, std::optional<at::Generator> generator) {
  TORCH_CHECK(slots >= 1 && groups >= 1,
              "InBatchSampler: num_samples and groups must be at least 1, but they are ", slots, " and ",
              groups, ".");
  ops::check_ids("InBatchSampler", "target", target, target.device());
  // A spare target that is ignored keeps the list from being empty.
  const Tensor ids = at::constant_pad_nd(target.to(at::kLong).flatten(), {0, 1}, ignore_index);
  if (!ids.sym_numel().is_symbolic()) {
    slots = slots.min((ids.sym_numel() - 1).max(1));
  }
  check_size("InBatchSampler", "groups x num_samples", groups.maybe_as_int().value_or(1),
             slots.maybe_as_int().value_or(1));
  const Tensor ignored = ids == ignore_index;
  const Tensor uniform = ops::sample_unit_interval(ids.unsqueeze(0), stream, std::move(generator)).flatten();
  const Tensor order = uniform.masked_fill(ignored, 2).argsort(/*stable=*/true, 0);
  const Tensor total = ignored.logical_not().sum();

  // Each group reads the shuffled targets from a place of its own.
  const Tensor group = at::arange(groups, ids.options()).unsqueeze(1);
  const Tensor step = at::arange(slots, ids.options());
  const Tensor source =
      order.take(((group * total).div(groups, "floor") + step).remainder(total.clamp_min(1)));
  Tensor empty = step.ge(total).expand_as(source);
  if (groups > 1) {
    const Tensor row = source.div(target.sym_size(1).max(1), "floor");
    empty = empty | (row * groups).div(target.sym_size(0).max(1), "floor").eq(group);
  }
  const Tensor others = empty.logical_not().sum(1) - (groups > 1 ? 0 : 1);
  return {ids.take(source).masked_fill(empty, -1), others.clamp_min(1).to(at::kDouble)};
}

Tensor mix_samples(const std::optional<Tensor>& from_batch, at::TensorList drawn, at::TensorList uniforms,
                   at::ArrayRef<double> shares, bool unique) {
  Tensor samples = drawn.empty() ? *from_batch : drawn[0];
  for (size_t part = 1; part < drawn.size(); ++part) {
    const double total = std::accumulate(shares.begin(), shares.begin() + part + 1, 0.0);
    samples = at::where(uniforms[part - 1] < shares[part] / total, drawn[part], samples);
  }
  if (!unique) {
    return samples;
  }
  if (from_batch.has_value() && !drawn.empty()) {
    samples = at::cat({*from_batch, samples}, 1);
  }
  const Tensor sorted = std::get<0>(samples.sort(1, /*descending=*/true));
  const Tensor previous = at::constant_pad_nd(sorted, {1, -1}, -1);
  return std::get<0>(sorted.masked_fill(sorted == previous, -1).sort(1, /*descending=*/true));
}

Tensor mixed_log_prob(at::TensorList log_probs, at::ArrayRef<double> shares) {
  const double total = std::accumulate(shares.begin(), shares.end(), 0.0);
  Tensor sum = log_probs[0].exp() * (shares[0] / total);
  for (size_t part = 1; part < shares.size(); ++part) {
    sum = sum + log_probs[part].exp() * (shares[part] / total);
  }
  return sum.log();
}

Tensor mixture_log_q(const std::optional<Tensor>& batch_log_prob, const std::optional<Tensor>& batch_draws,
                     at::TensorList log_probs, at::ArrayRef<double> shares, SymInt draws, bool unique,
                     double log_missed) {
  if (!unique) {
    return mixed_log_prob(log_probs, shares) + log_probs[0].new_full({}, draws).log();
  }
  const auto log_miss = [](const Tensor& log_prob) { return log_prob.clamp_max(0).exp().neg().log1p(); };
  Tensor missed = log_probs.empty() ? Tensor() : log_miss(mixed_log_prob(log_probs, shares)) * draws;
  if (batch_log_prob.has_value()) {
    const Tensor own =
        by_row(*batch_draws, batch_log_prob->sym_size(0)).unsqueeze(1) * log_miss(*batch_log_prob);
    missed = missed.defined() ? own + missed : own;
  }
  return (missed + log_missed).expm1().neg().log();
}

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("_batch_samples(Tensor target, SymInt num_samples, float share, SymInt groups, int ignore_index) -> (Tensor, Tensor)", &batch_samples);
  m.def("_batch_pool(Tensor target, SymInt slots, SymInt groups, int ignore_index, int stream, Generator? generator=None) -> (Tensor, Tensor)", &batch_pool, {at::Tag::nondeterministic_seeded});
  m.def("_mix_samples(Tensor? from_batch, Tensor[] drawn, Tensor[] uniforms, float[] shares, bool unique) -> Tensor", &mix_samples);
  m.def("_mixed_log_prob(Tensor[] log_probs, float[] shares) -> Tensor", &mixed_log_prob);
  m.def("_mixture_log_q(Tensor? batch_log_prob, Tensor? batch_draws, Tensor[] log_probs, float[] shares, SymInt draws, bool unique, float log_missed=0.0) -> Tensor", &mixture_log_q);
}
// clang-format on

}  // namespace sampled::proposals
