// The classes that a sampler almost never draws. Nothing would lower their scores, so a layer gives them the
// share of its slots that a uniform draw would, and half at most.
#include <ATen/TensorOperators.h>
#include <ATen/ops/where.h>

#include "backends/aten/slots.h"
#include "ops/sampling/draws.h"

namespace sampled {
namespace {

using at::Tensor;

Tensor is_starved(const Tensor& log_probs) {
  constexpr double kShortfall = 50;  // Of an even share.
  return log_probs.lt(-std::log(kShortfall * static_cast<double>(log_probs.numel())));
}

/// One slot in this many goes to each starved class.
int64_t starved_period(int64_t starved, int64_t num_classes) {
  return std::min(std::max(num_classes, 2 * starved), kMaxSize);
}

}  // namespace

std::vector<Tensor> ops::starved_classes(const Tensor& log_probs) {
  const Tensor mask = is_starved(log_probs);
  return {mask.is_meta() ? mask.new_empty({0}, at::kLong) : mask.nonzero().flatten(), mask};
}

std::vector<Tensor> ops::covering_tables(const Tensor& log_probs) {
  const std::vector starved = starved_classes(log_probs);
  const int64_t count = starved[0].numel();
  const auto period = static_cast<double>(starved_period(count, log_probs.numel()));
  const Tensor others = log_probs + std::log1p(-static_cast<double>(count) / period);
  return tiling_tables(others.masked_fill(starved[1], -std::log(period)));
}

std::tuple<Tensor, Tensor, Tensor> ops::with_starved(const Tensor& samples, const Tensor& sample_log_q,
                                                     const Tensor& target_log_q, bool unique,
                                                     const Tensor& target, const Tensor& classes,
                                                     const Tensor& mask, int64_t ignore_index, int64_t stream,
                                                     std::optional<at::Generator> generator) {
  const int64_t count = classes.sym_size(0).guard_int(__FILE__, __LINE__);
  const int64_t num_classes = mask.sym_size(0).guard_int(__FILE__, __LINE__);
  const int64_t size = samples.sym_size(-1).guard_int(__FILE__, __LINE__);
  const int64_t period = std::max(starved_period(count, num_classes), unique ? size : 1);
  const double log_q = std::log(static_cast<double>(size) / static_cast<double>(period));
  const auto listed = [&](const Tensor& ids) {
    return mask.take(ids.to(at::kLong).clamp(0, num_classes - 1)) & ids.ge(0);
  };
  const auto class_at = [&](const Tensor& places) { return classes.take(places.clamp_max(count - 1)); };

  // The sampler's own draws of these classes go, so that their Q is known without its help.
  const Tensor slots = samples.dim() == 1 ? samples.unsqueeze(0) : samples;
  Tensor kept = slots.masked_fill(listed(slots), -1);
  Tensor kept_log_q = sample_log_q.reshape_as(slots);
  Tensor own_log_q = target_log_q;
  if (unique) {
    // Evenly spaced places hold no class twice.
    const Tensor steps = at::arange((size * count - 1) / period + 1, classes.options()) * period;
    const Tensor places =
        (steps + sample_below(period, slots.slice(1, 0, 1), stream, generator)).div(size, "floor");
    kept = at::cat({kept, class_at(places).masked_fill(places.ge(count), -1)}, 1);
    kept_log_q = at::cat({kept_log_q, kept_log_q.new_full_symint(places.sym_sizes(), log_q)}, 1);
  } else {
    // Each slot chooses for itself. A fixed number of them would bias sampled softmax.
    const Tensor places = sample_below(period, slots, stream, generator);
    const Tensor taken = places.lt(count);
    const double log_rest = std::log1p(-static_cast<double>(count) / static_cast<double>(period));
    kept = at::where(taken, class_at(places), kept);
    kept_log_q = (kept_log_q + log_rest).masked_fill(taken, log_q);
    own_log_q = own_log_q + log_rest;
  }
  return {kept, kept_log_q.masked_fill(kept.lt(0), 0),
          own_log_q.masked_fill(listed(target), log_q).masked_fill(target.eq(ignore_index), 0)};
}

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("_starved_classes(Tensor log_probs) -> Tensor[]", &ops::starved_classes);
  m.def("_covering_tables(Tensor log_probs) -> Tensor[]", &ops::covering_tables);
  m.def("_with_starved(Tensor samples, Tensor sample_log_q, Tensor target_log_q, bool unique, Tensor target, Tensor classes, Tensor mask, int ignore_index, int stream, Generator? generator=None) -> (Tensor, Tensor, Tensor)", &ops::with_starved, {at::Tag::nondeterministic_seeded});
}
// clang-format on

}  // namespace sampled
