// The op _route: when to look after the router, how much to draw, and the draw.
#include "ops/routed/route.h"

#include <ATen/ops/empty.h>
#include <ATen/ops/scalar_tensor.h>
#include <torch/csrc/autograd/graph_task.h>

#include <mutex>

#include "backends/aten/batch.h"
#include "backends/cpu/bfloat16_product.h"
#include "ops/routed/upkeep.h"

namespace sampled::ops {
namespace {

/// The times of a call, in the units of routing::Prices.
class Costs {
 public:
  Costs(const Scoring& call, const RoutingState& state, int64_t rows)
      : prices_(!call.weight.is_cpu() ? routing::kAcceleratorPrices
                : call.product_type == at::kBFloat16 && cpu::has_bfloat16_product() ? routing::kBfloat16Prices
                                                                                    : routing::kCpuPrices),
        rows_(static_cast<double>(std::max<int64_t>(rows, 1))),
        classes_(static_cast<double>(call.weight.size(0))),
        features_(static_cast<double>(call.weight.size(1))),
        blocks_(static_cast<double>(state.num_blocks().expect_int())),
        size_(static_cast<double>(state.block_size().expect_int())) {}

  double fewest_draws(double more_rows = 0) const {
    return std::max<double>(routing::kFewestDraws,
                            std::ceil((routing::kRowsPerBlock + more_rows) * blocks_ / rows_));
  }

  /// The most that are worth making. It may be negative.
  double most_draws() const {
    const double upkeep = survey() / static_cast<double>(routing::survey_interval(INT32_MAX)) +
                          rebuild() / static_cast<double>(routing::rebuild_interval(INT32_MAX));
    const double fixed = rows_ * blocks_ * (features_ + prices_.score) +
                         classes_ * features_ * prices_.table + prices_.call + upkeep;
    const double slot =
        size_ * (features_ * prices_.product + prices_.score) + features_ * prices_.gather + prices_.slot;
    return std::min((routing::kWorthwhile * exact() - fixed) / (rows_ * slot),
                    blocks_ / routing::kOneBlockIn) -
           1;
  }

  bool can_pay() const { return fewest_draws() <= most_draws(); }

  /// The exact calls that pay for another look at the noise.
  double rest() const { return (rebuild() + 2 * survey()) / (routing::kLookout * exact()); }

 private:
  double exact() const {
    return classes_ * (rows_ * (features_ * prices_.exact_product + prices_.exact_score) +
                       features_ * prices_.exact_table);
  }
  double survey() const {
    return classes_ * (routing::kProbes * (features_ + 5 * prices_.score) + features_ * prices_.exact_table) +
           3 * prices_.call;
  }
  double rebuild() const {
    return classes_ * (routing::kFeatures * features_ + prices_.split) + prices_.call;
  }

  const routing::Prices& prices_;
  double rows_, classes_, features_, blocks_, size_;
};

/// Between two rungs, the noise is taken for a power of the draws.
double noise_at(const Logbook& book, double draws) {
  const double height = std::log(draws / draws_at_rung(0)) / std::log(routing::kRungRatio);
  const auto rung = std::clamp<int64_t>(static_cast<int64_t>(height), 0, routing::kMostRungs - 2);
  const double below = book.readings[kLadder + rung];
  return below > 0
             ? below * std::pow(book.readings[kLadder + rung + 1] / below, height - static_cast<double>(rung))
             : 1;
}

/// Publishes a new router, unless the batch has nothing to learn from.
void look_after(const RouteCall& call, const RoutingState& state, const Tensor& counts, RandomStream random,
                Logbook& book) {
  Upkeep upkeep(call, counts, random);
  const bool is_stale = book.generation == 0 || book.rested != 0;
  const bool rebuilds = is_stale || book.calls >= book.next_rebuild;
  const bool may_read = rebuilds || counts.is_cpu();
  if (counts.is_cpu() && !upkeep.usable().item<bool>()) {
    return;
  }
  const Router old = state.router(book.generation);
  const Router router = state.router(book.generation + 1);
  if (rebuilds) {
    upkeep.rebuild(router);
    upkeep.survey(router);
    book.next_rebuild = book.calls + static_cast<double>(routing::rebuild_interval(std::llround(book.calls)));
  } else {
    for (const auto part : {&Router::members, &Router::places, &Router::centres, &Router::offsets}) {
      (router.*part).copy_(old.*part);
    }
  }
  upkeep.survey(router, state.readings(), is_stale ? 1 : 1 - routing::kNoiseDecay);
  if (may_read) {
    const Tensor readings = state.readings().cpu();
    const auto* found = readings.const_data_ptr<float>();
    if (book.generation > 0 && found[kFingerprint] != book.readings[kFingerprint]) {
      book.moves = 1;
    }
    std::copy_n(found, kReadings, book.readings.begin());
  }
  book.generation += 1;
  book.surveyed = book.calls;
  book.rested = 0;
}

/// The slots of this call's draw, or 0 for the exact loss.
int64_t plan(const RouteCall& call, const RoutingState& state, RandomStream random, Logbook& book) {
  const double age = book.calls - book.surveyed;
  const bool is_due = age >= static_cast<double>(routing::survey_interval(std::llround(book.surveyed)));
  const bool rests = book.rested != 0 && call.fixed_slots == 0;
  if (rests && (!is_due || age < Costs(call, state, call.input.size(0)).rest())) {
    return 0;
  }
  const Tensor counts = aten::checked_targets(kRoutedName, call).squeeze(1).ge(0);
  const int64_t rows = counts.is_cpu() ? counts.sum().item<int64_t>() : counts.size(0);
  const Costs costs(call, state, rows);
  if (rows == 0 || (call.fixed_slots == 0 && !costs.can_pay())) {
    return 0;
  }
  if (book.generation == 0 || is_due) {
    look_after(call, state, counts, random, book);
  }
  if (book.generation == 0 || call.fixed_slots > 0) {
    return book.generation == 0 ? 0 : call.fixed_slots;
  }
  const double most = costs.most_draws();
  const double more_rows = book.moves * routing::rows_for_young_table(book.readings[kBulk], book.calls);
  auto draws = static_cast<int64_t>(costs.fewest_draws(more_rows));
  while (static_cast<double>(draws) <= most && noise_at(book, static_cast<double>(draws)) > routing::kNoise) {
    draws += 1 + draws / 32;
  }
  book.rested = static_cast<double>(draws) > most ? 1 : 0;
  return book.rested != 0 ? 0 : draws + 1;
}

/// What an earlier call with this seed did, if a backward pass is now repeating it.
std::optional<Logbook::Call> repeated_call(const Logbook& book, double seed) {
  const auto calls = static_cast<int64_t>(book.calls);
  const int64_t oldest =
      torch::autograd::get_current_graph_task_id() < 0 ? calls : calls - routing::kRemembered;
  for (int64_t call = calls - 1; call >= std::max<int64_t>(oldest, 0); --call) {
    if (const Logbook::Call& earlier = book.recent[call % routing::kRemembered]; earlier.seed == seed) {
      return earlier;
    }
  }
  return std::nullopt;
}

/// Threads may share a state.
std::mutex& mutex_of(const Tensor& logbook) {
  static std::array<std::mutex, 61> mutexes;
  return mutexes[reinterpret_cast<uintptr_t>(logbook.const_data_ptr()) % mutexes.size()];
}

RouteCall::Result route(const RouteCall& call) {
  const aten::KernelScope scope;
  RoutingState::check(call.state, call.weight);
  const RoutingState state(call.state);
  const RandomStream random(call.seed.item<int64_t>());
  const auto mark = static_cast<double>(random.bits(0) >> 12);
  const int64_t num_blocks = state.num_blocks().expect_int();
  const int64_t size = state.block_size().expect_int();

  const std::scoped_lock lock(mutex_of(call.state[0]));
  Logbook book = state.logbook();
  std::optional entry = repeated_call(book, mark);
  if (!entry.has_value()) {
    const auto slots = static_cast<double>(plan(call, state, random.split(1), book));
    entry = book.recent[std::llround(book.calls) % routing::kRemembered] = {mark, book.generation, slots};
    book.calls += 1;
    book.share = slots == 0 ? 1 : std::min(slots * double(size) / double(call.weight.size(0)), 1.0);
    book.noise = slots == 0 ? 0 : noise_at(book, slots - 1);
    state.store(book);
  }

  const auto slots = static_cast<int64_t>(entry->slots);
  const int64_t room = call.input.size(0) * std::max(slots, call.room.expect_int());
  const auto options = state.readings().options();
  FlatDraw draw{{at::empty({num_blocks, size}, options.dtype(at::kInt)),
                 at::empty({room}, options.dtype(at::kInt)), at::empty({2 * room}, options)},
                at::scalar_tensor(slots, at::kLong)};
  if (slots > 0) {
    // A router that is gone by now leaves the repeat another draw of the same size, which is as good.
    const Router router = state.router(std::max(entry->generation, book.generation - 1));
    draw.members.copy_(router.members);
    const Tensor targets = aten::checked_targets(kRoutedName, call);
    const Operands operands{
        .input = call.arithmetic() == at::kDouble ? call.input.to(at::kFloat) : call.input,
        .weight = router.centres,
        .bias = router.offsets,
        .target = router.places.take(targets).to(at::kLong).masked_fill_(targets.lt(0), -1),
        .ignore_index = -1,
        // Any proposal is right, so this one may always be rounded.
        .product_type = at::kBFloat16};
    block_kernels(call.input).draw(operands, random.bits(2), draw.shaped(call.input.size(0)));
  }
  return {draw.members, draw.blocks, draw.corrections, draw.slots};
}

}  // namespace

bool is_too_small(const Scoring& call, const RoutingState& state) {
  return !Costs(call, state, call.input.size(0)).can_pay();
}

void report_exact(at::TensorList state) {
  const std::scoped_lock lock(mutex_of(state[0]));
  Logbook book = RoutingState(state).logbook();
  book.share = 1;
  book.noise = 0;
  RoutingState(state).store(book);
}

TORCH_LIBRARY_IMPL(sampled, CompositeExplicitAutograd, m) {
  implement<RouteCall, route>(m);
}

}  // namespace sampled::ops
