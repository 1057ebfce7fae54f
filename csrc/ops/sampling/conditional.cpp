#include <ATen/TensorOperators.h>
#include <ATen/ops/_unique2.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/constant_pad_nd.h>
#include <ATen/ops/searchsorted.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/where.h>

#include <functional>

#include "backends/aten/random.h"
#include "core/calls/sampling.h"
#include "core/float64.h"
#include "core/tensor_checks.h"
#include "ops/sampling/proposals.h"

namespace sampled::proposals {
namespace {

using at::Tensor;
using c10::SymInt;

/// The different keys in order, and where each of the given ones stands among them.
std::pair<Tensor, Tensor> distinct(const Tensor& keys) {
  auto [values, places, counts] = at::_unique2(keys, /*sorted=*/true, /*return_inverse=*/true);
  return {std::move(values), std::move(places)};
}

/// The different keys in order, and the sum of each one's amounts.
std::pair<Tensor, Tensor> sum_by_key(const Tensor& keys, const Tensor& amounts) {
  const auto [values, places] = distinct(keys);
  return {values, amounts.new_zeros(values.sizes()).index_add_(0, places, amounts)};
}

/// One number for each row's one or two tokens, or -1 if one of them is no class.
Tensor context_key(const Tensor& tokens, const SymInt& num_classes) {
  const Tensor latest = tokens.select(1, -1);
  const Tensor key = tokens.sym_size(1) == 1 ? latest : tokens.select(1, 0) * num_classes + latest;
  return key.masked_fill(tokens.lt(0).logical_or(tokens.ge(num_classes)).any(1), -1);
}

/// One order's distribution for each row. Rows whose context is not `seen` [N, 1] get arbitrary results.
struct Conditional {
  Tensor seen;
  std::function<Tensor(const Tensor& uniform)> draw;
  std::function<Tensor(const Tensor& classes)> prob;
};

/// A context's n-grams are a run of `keys`, which are its index x V + the class. `totals` is the count before
/// each n-gram, and `firsts` has each context's first n-gram. The arrays end in a sentinel, so that no search
/// runs off them.
Conditional from_ngrams(at::TensorList tables, const Tensor& tokens, const SymInt& num_classes) {
  const Tensor &contexts = tables[0], &firsts = tables[1], &keys = tables[2], &totals = tables[3];
  const Tensor key = context_key(tokens, num_classes).unsqueeze(1);
  const Tensor index = at::searchsorted(contexts, key);
  const Tensor before = totals.take(firsts.take(index));
  const Tensor mass = (totals.take(firsts.take(index + 1)) - before).clamp_min(1);
  return {contexts.take(index) == key,
          [=](const Tensor& uniform) {
            const Tensor position = before + (uniform * mass).floor().clamp_min(0).minimum(mass - 1);
            const Tensor entry = at::searchsorted(totals, position, /*out_int32=*/false, /*right=*/true) - 1;
            return keys.take(entry.clamp_max(keys.sym_numel() - 1)) - index * num_classes;
          },
          [=](const Tensor& classes) {
            const Tensor wanted = index * num_classes + classes;
            const Tensor entry = at::searchsorted(keys, wanted);
            return (totals.take(entry + 1) - totals.take(entry)) * (keys.take(entry) == wanted) / mass;
          }};
}

Conditional from_followers(at::TensorList tables, const Tensor& tokens, const SymInt& num_classes) {
  const Tensor key = context_key(tokens, num_classes);
  const Tensor row = key.clamp_min(0);
  const Tensor followers = tables[0].index_select(0, row).to(at::kLong);
  const Tensor weights = tables[1].index_select(0, row);
  const Tensor totals = at::constant_pad_nd(weights.cumsum(1), {1, 0});
  const Tensor mass = totals.slice(1, -1);
  return {(key.unsqueeze(1) >= 0) & (mass > 0),
          [=](const Tensor& uniform) {
            const Tensor entry =
                at::searchsorted(totals, uniform * mass, /*out_int32=*/false, /*right=*/true) - 1;
            return followers.gather(1, entry.clamp(0, followers.sym_size(1) - 1)).clamp(0, num_classes - 1);
          },
          [=](const Tensor& classes) {
            const auto sorted = followers.sort(1);
            const Tensor before =
                at::constant_pad_nd(weights.gather(1, std::get<1>(sorted)).cumsum(1), {1, 0});
            const auto total = [&](bool right) {
              return before.gather(
                  1, at::searchsorted(std::get<0>(sorted), classes.contiguous(), /*out_int32=*/false, right));
            };
            return (total(true) - total(false)) / mass;
          }};
}

int64_t longest_context(at::TensorList tables, bool adaptive) {
  return adaptive ? 1 : std::ssize(tables) / 4;
}

/// From the highest order down.
std::vector<Conditional> conditionals(at::TensorList tables, bool adaptive, const Tensor& context,
                                      const SymInt& num_classes) {
  const int64_t longest = longest_context(tables, adaptive);
  std::vector<Conditional> result;
  for (int64_t length = longest; length >= 1; --length) {
    const Tensor tokens = context.slice(1, -length).to(at::kLong);
    result.push_back(adaptive ? from_followers(tables, tokens, num_classes)
                              : from_ngrams(tables.slice(4 * (longest - length), 4), tokens, num_classes));
  }
  return result;
}

}  // namespace

Tensor context_rows(const std::optional<Tensor>& context, c10::SymIntArrayRef leading) {
  TORCH_CHECK_VALUE(context.has_value(),
                    "This sampler is conditional: pass context, each row's previous tokens.");
  if (context->sym_sizes() == leading && leading.size() <= 1) {
    return context->reshape({-1, 1});
  }
  TORCH_CHECK_VALUE(
      context->dim() == std::ssize(leading) + 1 && context->sym_sizes().slice(0, leading.size()) == leading,
      "context must have the rows' shape, ", leading, ", and one more dimension, but its shape is ",
      context->sym_sizes(), ".");
  return leading.empty() ? context->unsqueeze(0) : context->flatten(0, -2);
}

std::tuple<Tensor, Tensor> count_ngrams(const Tensor& text, int64_t num_classes, int64_t order) {
  const Tensor tokens = at_home(text);
  ops::check_ids("NGramSampler", "tokens", tokens, tokens.device());
  TORCH_CHECK(tokens.dim() == 1, "NGramSampler: tokens must have one dimension, but its shape is ",
              tokens.sizes(), ".");
  TORCH_CHECK_VALUE(order == 2 || order == 3, "NGramSampler: order must be 2 or 3, but it is ", order, ".");
  const Tensor classes = checked_classes(tokens.masked_select(tokens != -1), num_classes, "NGramSampler");
  TORCH_CHECK_VALUE(classes.numel() > 0, "NGramSampler: tokens holds no class.");

  // Three ids do not fit one key, so the contexts are numbered first. Adding 1 makes room for -1.
  const int64_t base = num_classes + 1;
  const Tensor shifted = at::constant_pad_nd(tokens.to(at::kLong) + 1, {2, 0});
  const Tensor history = shifted.slice(0, 1, -1) + shifted.slice(0, 0, -2) * (order == 3 ? base : 0);
  const auto [contexts, places] = distinct(history.masked_select(tokens != -1));
  const auto [keys, counts] =
      sum_by_key(places * base + classes, classes.new_ones(classes.sizes(), at::kDouble));
  const Tensor context = contexts.index_select(0, keys.floor_divide(base));
  return {at::stack({context.floor_divide(base) - 1, context % base - 1, keys % base}, 1)
              .slice(1, -order)
              .contiguous(),
          counts};
}

std::vector<Tensor> ngram_tables(const Tensor& ngrams, const Tensor& counts, int64_t num_classes) {
  TORCH_CHECK(ngrams.dim() == 2 && (ngrams.size(1) == 2 || ngrams.size(1) == 3) &&
                  counts.sizes() == ngrams.sizes().slice(0, 1) && (counts >= 1).all().item<bool>(),
              "NGramSampler: expected n-grams [M, 2] or [M, 3] and their counts [M], but got ",
              ngrams.sizes(), " and ", counts.sizes(), ".");
  const Tensor classes = checked_classes(ngrams.select(1, -1), num_classes, "NGramSampler");
  const Tensor sentinel = ngrams.new_full({1}, INT64_MAX);
  std::vector<Tensor> tables;
  for (int64_t length = ngrams.size(1) - 1; length >= 1; --length) {
    const Tensor key = context_key(ngrams.slice(1, -1 - length, -1), num_classes);
    const Tensor whole = key >= 0;
    const auto [contexts, places] = distinct(key.masked_select(whole));
    const auto [keys, sums] =
        sum_by_key(places * num_classes + classes.masked_select(whole), counts.masked_select(whole));
    const Tensor totals = at::constant_pad_nd(sums, {1, 1}).cumsum(0);
    const Tensor first_keys = at::arange(contexts.numel() + 2, keys.options()) * num_classes;
    tables.insert(tables.end(), {at::cat({contexts, sentinel}), at::searchsorted(keys, first_keys),
                                 at::cat({keys, sentinel}), totals});
  }
  return tables;
}

void check_context(const Tensor& context, at::TensorList tables, bool adaptive) {
  ops::check_ids("sampler", "context", context, tables[0].device());
  TORCH_CHECK(context.sym_size(1) >= longest_context(tables, adaptive),
              "sampler: context must hold each row's last ", longest_context(tables, adaptive),
              " tokens, but it holds ", context.sym_size(1), ".");
}

Tensor conditional_log_prob(const Tensor& base_log_prob, const Tensor& classes, const Tensor& context,
                            at::TensorList tables, bool adaptive, const Tensor& mix, SymInt num_classes) {
  if (classes.sym_numel() == 0) {
    return base_log_prob.reshape_as(classes).clone();
  }
  const int64_t dimensions = std::min(std::max<int64_t>(context.dim() - 1, 1), classes.dim());
  const Tensor rows = context_rows(context, classes.sym_sizes().slice(0, dimensions));
  check_context(rows, tables, adaptive);
  const Tensor ids = classes.to(at::kLong).reshape_symint({rows.sym_size(0), -1});
  const std::vector orders = conditionals(tables, adaptive, rows, num_classes);
  Tensor prob = base_log_prob.exp().reshape_as(ids);
  std::for_each(orders.rbegin(), orders.rend(), [&](const Conditional& order) {
    prob = at::where(order.seen, mix * order.prob(ids) + (1 - mix) * prob, prob);
  });
  return prob.log().reshape_as(classes);
}

void learn_followers(const Tensor& followers, const Tensor& weights, const Tensor& contexts,
                     const Tensor& classes, const Tensor& amounts, double decay) {
  static const auto handle = ops::find_op<decltype(learn_followers)>("sampled::_learn_followers");
  handle.call(followers, weights, contexts, classes, amounts, decay);
}

namespace {

ops::LayeredDrawCall::Result draw_layered(const ops::LayeredDrawCall& call) {
  const aten::KernelScope scope;
  const int64_t num_classes = call.alias.numel();
  const bool adaptive = call.sums.has_value();
  const Tensor target =
      aten::checked_ids(call.op(), IdArgument::target(call.ignore_index), call.target, num_classes);
  const auto draw = [&](DistributionKind kind, const Tensor& table, int64_t stream) {
    return std::get<0>(ops::dispatch(ops::DrawCall<SymInt>{
        call.seed, target, static_cast<int64_t>(kind), num_classes, table, call.log_probs, call.num_samples,
        call.groups, false, false, call.ignore_index, call.stream_of(stream)}));
  };
  Tensor samples = draw(DistributionKind::kUnigram, call.alias, 0);
  const auto uniform = [&](int64_t stream) {
    const aten::RandomStreams random =
        aten::RandomStreams{call.seed}.split(call.seed.new_full({1}, call.stream_of(stream)));
    return random.uniform(at::arange(samples.numel(), samples.options())).view_as(samples);
  };
  if (adaptive) {
    samples =
        at::where(uniform(3) < call.learned_share, draw(DistributionKind::kTree, *call.sums, 1), samples);
  }
  if (call.context.has_value()) {
    // An order takes the numbers under `mix`, and stretches the others for the next. A taken slot passes 2
    // on.
    const Tensor& mix = *call.mix;
    Tensor number = uniform(2);
    for (const Conditional& order : conditionals(call.tables, adaptive, *call.context, num_classes)) {
      const Tensor taken = order.seen & (number < mix);
      samples = at::where(taken, order.draw(number / mix), samples);
      number = at::where(order.seen, (number - mix) / (1 - mix), number).masked_fill(taken, 2);
    }
  }
  const auto log_q = [&](const Tensor& classes) {
    Tensor result = call.log_probs.take(classes);
    if (adaptive) {
      result = mixed_log_prob({result, tree_log_prob(*call.sums, classes)},
                              {1 - call.learned_share, call.learned_share});
    }
    if (call.context.has_value()) {
      const Tensor rows = classes.reshape({call.context->size(0), classes.numel() / call.context->size(0)});
      result =
          conditional_log_prob(result, rows, *call.context, call.tables, adaptive, *call.mix, num_classes)
              .view_as(classes);
    }
    return result + std::log(samples.size(1));
  };
  const Tensor ignored = target == call.ignore_index;
  return {samples, log_q(samples), log_q(target.masked_fill(ignored, 0)).masked_fill(ignored, 0)};
}

void keep_heaviest(const Tensor& followers, const Tensor& weights, const Tensor& contexts,
                   const Tensor& classes, const Tensor& amounts, double decay) {
  const int64_t num_classes = followers.size(0);
  const int64_t slots = followers.size(1);
  const Tensor known = (contexts >= 0) & (contexts < num_classes);
  const auto [rows, places] = distinct(contexts.masked_select(known).to(at::kLong));
  const Tensor old_keys =
      at::arange(rows.numel(), rows.options()).unsqueeze(1) * num_classes + followers.index_select(0, rows);
  const auto [keys, sums] =
      sum_by_key(at::cat({old_keys.flatten(), places * num_classes + classes.masked_select(known)}),
                 at::cat({weights.index_select(0, rows).flatten() * decay, amounts.masked_select(known)}));

  // The keys are in the order of their rows, which two stable sorts keep while they put the heaviest first.
  const Tensor row = keys.floor_divide(num_classes);
  Tensor order = sums.argsort(/*stable=*/true, 0, /*descending=*/true);
  order = order.take(row.take(order).argsort(/*stable=*/true, 0));
  const Tensor slot = at::arange(row.numel(), row.options()) - at::searchsorted(row, row);
  const Tensor fits = slot < slots;
  const Tensor from = order.masked_select(fits);
  const Tensor to = (rows.take(row) * slots + slot).masked_select(fits);
  followers.view(-1).index_copy_(0, to, (keys.take(from) % num_classes).to(followers.scalar_type()));
  weights.index_fill_(0, rows, 0).view(-1).index_copy_(0, to, sums.take(from));
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CompositeExplicitAutograd, m) {
  ops::implement<ops::LayeredDrawCall, draw_layered>(m);
  m.impl("_learn_followers", &keep_heaviest);
}

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("_context_rows(Tensor? context, SymInt[] leading) -> Tensor", &context_rows);
  m.def("_count_ngrams(Tensor tokens, int num_classes, int order) -> (Tensor, Tensor)", &count_ngrams);
  m.def("_ngram_tables(Tensor ngrams, Tensor counts, int num_classes) -> Tensor[]", &ngram_tables);
  m.def("_conditional_log_prob(Tensor base_log_prob, Tensor classes, Tensor context, Tensor[] tables, bool adaptive, Tensor mix, SymInt num_classes) -> Tensor", &conditional_log_prob);
  m.def("_learn_followers(Tensor(a!) followers, Tensor(b!) weights, Tensor contexts, Tensor classes, Tensor amounts, float decay) -> ()");
}
// clang-format on

}  // namespace sampled::proposals
