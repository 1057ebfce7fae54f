// The draw of the n-gram and adaptive samplers.
#include "ops/sampling/drawing.h"
#include "ops/sampling/proposals.h"

namespace sampled {
namespace {

using namespace ops::drawing;

Drawn draw_layered(const Tensor& target, const OptionalTensor& context, const Tensor& alias,
                   const Tensor& log_probs, const OptionalTensor& sums, double learned_share,
                   at::TensorList tables, const OptionalTensor& mix, SymInt num_samples, SymInt groups,
                   bool unique, bool /*multi_target*/, int64_t ignore_index, int64_t stream,
                   std::optional<at::Generator> generator) {
  ops::LayeredDrawCall call{{},     target, context,     alias,  log_probs,    sums,  learned_share,
                            tables, mix,    num_samples, groups, ignore_index, stream};
  check_draw(call.op(), target, alias.device(), num_samples, groups);
  check_size(call.op(), "groups", groups.maybe_as_int().value_or(1));
  if (context.has_value()) {
    proposals::check_context(*context, tables, sums.has_value());
    TORCH_CHECK_VALUE(groups == context->sym_size(0) && !unique, call.op(),
                      " draws for each row, with replacement, but got ", groups, " groups for ",
                      context->sym_size(0), " rows", unique ? ", and unique" : "",
                      ". Give the layer group_size=1, without unique.");
  }
  call.seed = draw_seed(target.device(), generator);
  return ops::dispatch(call);
}

}  // namespace

Candidates ops::sample_layered(const Tensor& target, const OptionalTensor& context, at::TensorList unigram,
                               const OptionalTensor& sums, double learned_share, at::TensorList tables,
                               const OptionalTensor& mix, int64_t num_samples,
                               const SamplingOptions& options) {
  return with_options(draw_layered, options, target, context, unigram[0], unigram[1], sums, learned_share,
                      tables, mix, num_samples);
}

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("_sample_layered(Tensor target, Tensor? context, Tensor alias, Tensor log_probs, Tensor? sums, float learned_share, Tensor[] tables, Tensor? mix, SymInt num_samples, *, SymInt groups=1, bool unique=False, bool multi_target=False, int ignore_index=-100, int stream=0, Generator? generator=None) -> (Tensor samples, Tensor sample_log_q, Tensor target_log_q)", &draw_layered, {at::Tag::nondeterministic_seeded});
  m.def("_draw_layered(Tensor seed, Tensor target, Tensor? context, Tensor alias, Tensor log_probs, Tensor? sums, float learned_share, Tensor[] tables, Tensor? mix, SymInt num_samples, SymInt groups, int ignore_index, int stream) -> (Tensor, Tensor, Tensor)");
}
// clang-format on

TORCH_LIBRARY_IMPL(sampled, Meta, m) {
  ops::implement<ops::LayeredDrawCall, draw_meta<ops::LayeredDrawCall>>(m);
}

}  // namespace sampled
