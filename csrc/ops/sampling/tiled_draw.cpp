// The ops of TiledSampler.
#include "backends/aten/slots.h"
#include "core/tiling.h"
#include "ops/sampling/drawing.h"

namespace sampled {
namespace {

using namespace ops::drawing;

Drawn draw_tiled(const Tensor& target, const Tensor& masses, const Tensor& order, const Tensor& tails,
                 SymInt num_samples, SymInt groups, bool /*unique*/, bool /*multi_target*/,
                 int64_t ignore_index, int64_t stream, std::optional<at::Generator> generator) {
  check_draw(ops::TiledDrawCall::kOp, target, order.device(), num_samples, groups);
  return ops::dispatch(ops::TiledDrawCall{draw_seed(target.device(), generator), target, masses, order, tails,
                                          num_samples, groups, ignore_index, stream});
}

}  // namespace

std::vector<Tensor> ops::tiling_tables(const Tensor& log_probs) {
  const Tensor masses = log_probs.to(at::kDouble).exp().clamp_min(kLeastMass).contiguous();
  const auto [sorted, order] = masses.sort(/*stable=*/true, 0, /*descending=*/true);
  return {masses, order, sorted.flip(0).cumsum(0).flip(0)};
}

Candidates ops::sample_tiled(const Tensor& target, at::TensorList tables, int64_t num_samples,
                             const SamplingOptions& options) {
  return with_options(draw_tiled, SamplingOptions(options).unique(true), target, tables[0], tables[1],
                      tables[2], num_samples);
}

std::tuple<Tensor, Tensor, Tensor> ops::with_nearby(const Tensor& samples, const Tensor& sample_log_q,
                                                    const Tensor& target_log_q, const Tensor& ids,
                                                    SymInt window, int64_t ignore_index) {
  const SymInt rows = ids.sym_size(0);
  const SymInt groups = samples.sym_size(0);
  if (!rows.is_symbolic()) {
    window = window.min(rows.max(1));
  }
  check_size(TiledDrawCall::kOp, "groups x nearby", groups.maybe_as_int().value_or(1),
             window.maybe_as_int().value_or(1));
  const at::TensorOptions options = samples.options();
  const Tensor classes = ids.to(at::kLong).masked_fill(ids == ignore_index, -1);
  const Tensor group = at::arange(groups, options).unsqueeze(1);
  const Tensor middles = ((group * 2 + 1) * rows).div(groups * 2, "floor");
  const Tensor firsts = (middles - window / 2).clamp_max(rows - window).clamp_min(0);
  const Tensor places = (firsts + at::arange(window, options)).clamp_max(rows);
  // A spare row of empty slots stands for those that a short batch lacks.
  const Tensor lists = std::get<0>(at::constant_pad_nd(classes, {0, 0, 0, 1}, -1)
                                       .index_select(0, places.flatten())
                                       .reshape_symint({groups, window * ids.sym_size(1)})
                                       .sort(1));

  // A target's Q is its chance as a sample, so it is certain only if it is listed a second time. With the
  // group in the high bits, one search serves all lists.
  const Tensor bases = group * (int64_t{1} << 40);
  const Tensor keys = (lists + bases).flatten();
  const Tensor own = (classes + aten::by_row(bases, rows)).contiguous();
  const Tensor listings = at::searchsorted(keys, own + 1) - at::searchsorted(keys, own);
  const Tensor place = at::arange(rows, options).unsqueeze(1) - aten::by_row(firsts, rows);
  const Tensor certain = listings > (place.ge(0) & place.lt(window)).to(at::kLong);
  return std::tuple_cat(
      aten::with_certain(samples, sample_log_q, lists),
      std::tuple(target_log_q.masked_fill(certain.reshape_symint(target_log_q.sym_sizes()), 0)));
}

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("_sample_tiled(Tensor target, Tensor masses, Tensor order, Tensor tails, SymInt num_samples, *, SymInt groups=1, bool unique=False, bool multi_target=False, int ignore_index=-100, int stream=0, Generator? generator=None) -> (Tensor samples, Tensor sample_log_q, Tensor target_log_q)", &draw_tiled, {at::Tag::nondeterministic_seeded});
  m.def("_with_nearby(Tensor samples, Tensor sample_log_q, Tensor target_log_q, Tensor ids, SymInt window, int ignore_index) -> (Tensor, Tensor, Tensor)", &ops::with_nearby);
  m.def("_tiling_tables(Tensor log_probs) -> Tensor[]", &ops::tiling_tables);
  m.def("_draw_tiled(Tensor seed, Tensor target, Tensor masses, Tensor order, Tensor tails, SymInt num_samples, SymInt groups, int ignore_index, int stream, float least_share=0.25) -> (Tensor, Tensor, Tensor)");
}
// clang-format on

TORCH_LIBRARY_IMPL(sampled, Meta, m) {
  ops::implement<ops::TiledDrawCall, draw_meta<ops::TiledDrawCall>>(m);
}

}  // namespace sampled
