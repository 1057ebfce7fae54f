// The ops of TiledSampler.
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

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("_sample_tiled(Tensor target, Tensor masses, Tensor order, Tensor tails, SymInt num_samples, *, SymInt groups=1, bool unique=False, bool multi_target=False, int ignore_index=-100, int stream=0, Generator? generator=None) -> (Tensor samples, Tensor sample_log_q, Tensor target_log_q)", &draw_tiled, {at::Tag::nondeterministic_seeded});
  m.def("_tiling_tables(Tensor log_probs) -> Tensor[]", &ops::tiling_tables);
  m.def("_draw_tiled(Tensor seed, Tensor target, Tensor masses, Tensor order, Tensor tails, SymInt num_samples, SymInt groups, int ignore_index, int stream) -> (Tensor, Tensor, Tensor)");
}
// clang-format on

TORCH_LIBRARY_IMPL(sampled, Meta, m) {
  ops::implement<ops::TiledDrawCall, draw_meta<ops::TiledDrawCall>>(m);
}

}  // namespace sampled
