// The private op behind a sampled loss that keeps no scores: its schema, Meta kernel and autograd.
#include "core/budget.h"
#include "core/calls/loss.h"
#include "ops/loss/early_gradients.h"

namespace sampled::ops {
namespace {

BlockedLossCall::Result blocked_meta(const BlockedLossCall& call) {
  const Tensor grad_log_z =
      call.input.new_empty_symint({call.log_z.has_value() ? call.input.sym_size(0) : 0}, call.arithmetic());
  return std::tuple_cat(std::tuple(empty_loss(call), grad_log_z),
                        empty_gradients(call, call.wanted, call.gradient_layout(),
                                        call.samples.sym_numel() + call.target.sym_numel()));
}

struct Blocked {
  using Call = BlockedLossCall;
  static constexpr bool kOwnResultIsGradient = true;

  static const char* name(const Call& call) { return losses::name_of(losses::from_numbers(call.rule)); }

  static variable_list gradients(const Call& call, const variable_list& found) {
    variable_list gradients =
        finish_gradients(call, call.wanted, {found[1], found[2], found[3]}, call.sparse ? found[4] : Tensor(),
                         /*coalesced=*/call.gradient_layout() == GradientLayout::kSparse);
    gradients.push_back(call.log_z.has_value() ? found[0] : Tensor());
    return gradients;
  }
};

BlockedLossCall::Result blocked_autograd(BlockedLossCall& call) {
  if (call.sparse && call.gradient_layout() == GradientLayout::kDense) {
    const bool padded =
        at::isTensorSubclassLike(call.input) || (!call.input.is_cpu() && pads_cheaply(call, call.samples));
    call.layout = static_cast<int64_t>(padded ? GradientLayout::kPadded : GradientLayout::kSparse);
  }
  return EarlyGradients<Blocked>::call_with_autograd(call, call.log_z);
}

int64_t set_kept_bytes(int64_t bytes) {
  return cpu_kept_bytes.exchange(bytes);
}

}  // namespace

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("_blocked_loss(Tensor input, Tensor weight, Tensor? bias, bool cosine, Tensor target, int ignore_index, ScalarType product_type, Tensor? exclude, float softcap, float[] rule, Tensor? target_weight, Tensor? spread, int reduction, bool sparse, Tensor samples, Tensor? sample_log_q, Tensor? target_log_q, Tensor? log_z, bool remove_hits, Tensor? grad, bool[3] wanted, int layout) -> (Tensor loss, Tensor grad_log_z, Tensor grad_input, Tensor grad_weight, Tensor grad_bias, Tensor classes)");
  m.def("_set_kept_bytes(int bytes) -> int", &set_kept_bytes);
}
// clang-format on

TORCH_LIBRARY_IMPL(sampled, Meta, m) {
  implement<BlockedLossCall, blocked_meta>(m);
}

TORCH_LIBRARY_IMPL(sampled, Autograd, m) {
  implement<BlockedLossCall, blocked_autograd>(m);
}

}  // namespace sampled::ops
