// The exact ops in plain ATen, a tile of scores at a time.
#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>

#include "backends/aten/batch.h"
#include "core/calls/exact.h"

namespace sampled::aten {
namespace {

/// The scores of a run of rows for a run of classes.
struct Tile {
  int64_t first_row;
  int64_t first_class;
  Tensor vectors;
  Tensor scores;    // An excluded class has -infinity.
  Tensor excluded;  // Like scores, or undefined.
  Tensor cap_slopes;

  Tensor rows_of(const Tensor& tensor) const { return tensor.narrow(0, first_row, scores.size(0)); }

  /// The column of each of the rows' `ids`, made valid, and whether the tile holds that class at all.
  std::pair<Tensor, Tensor> columns_of(const Tensor& ids) const {
    const Tensor columns = rows_of(ids).sub(first_class);
    const Tensor valid = columns.clamp(0, scores.size(1) - 1);
    return {valid, valid.eq(columns)};
  }

  /// Copies to `found` the scores of the `ids` that the tile holds.
  void pick(const Tensor& ids, const Tensor& found) const {
    const auto [columns, held] = columns_of(ids);
    rows_of(found).copy_(scores.gather(1, columns).where(held, rows_of(found)));
  }

  /// The u of label smoothing for each score, given that of every class.
  Tensor spread(const Tensor& all) const {
    return at::where(scores.isneginf(), 0,
                     all.narrow(0, first_class, scores.size(1)).to(scores.scalar_type()));
  }

  /// Sets to `value` the elements of a tensor like scores whose classes are excluded.
  Tensor hide(const Tensor& tensor, const at::Scalar& value) const {
    return excluded.defined() ? tensor.masked_fill_(excluded, value) : tensor;
  }
};

/// Scores every row against every class. Tiles depend on the sizes alone, so a pair gets the same bits in
/// every pass and every op.
struct Sweep {
  KernelScope scope;
  Tensor input;
  Classes classes;
  double softcap;
  Tensor targets;  // -1 is ignored.
  Tensor exclusions;

  Sweep(const char* op, const ops::Scoring& call) : input(call.input), classes(call), softcap(call.softcap) {
    call.check_sizes(op);
    targets = checked_targets(op, call);
    exclusions = sorted_exclusions(op, call);
    if (targets.size(1) > 0) {
      input = input.where(targets.ge(0).any(1, true), 0);
    }
    input = input.to(classes.multiplied);
  }

  /// Calls visit(first_class, size) for each run of classes.
  template <typename Visit>
  void for_each_span(const Visit& visit) const {
    const int64_t each = std::max(std::min(input.size(0), tile_rows()), input.size(1));
    // Tensor cores want round sizes.
    for_each_chunk(classes.weight.size(0), (chunk_items(input, each) + 7) / 8 * 8, visit);
  }

  template <typename Visit>
  void for_each_tile(int64_t first_class, int64_t size, const Visit& visit) const {
    const Tensor span = classes.weight.narrow(0, first_class, size);
    const Tensor vectors = (classes.cosine ? classes.widen(span) : span).to(classes.multiplied);
    for_each_chunk(input.size(0), tile_rows(), [&](int64_t first_row, int64_t rows) {
      Tile tile{first_row, first_class, vectors,
                classes.product(input.narrow(0, first_row, rows), vectors.t())};
      if (classes.bias.defined()) {
        tile.scores.add_(classes.bias.narrow(0, first_class, size));
      }
      if (exclusions.defined()) {
        // A spare column takes the exclusions that lie in other tiles.
        const auto [columns, held] = tile.columns_of(exclusions);
        tile.excluded =
            held.new_zeros({rows, size + 1}).scatter_(1, columns.where(held, size), true).narrow(1, 0, size);
        tile.hide(tile.scores, -INFINITY);
      }
      tile.cap_slopes = cap_scores(tile.scores, softcap);
      visit(tile);
    });
  }

  template <typename Visit>
  void run(const Visit& visit) const {
    for_each_span([&](int64_t first, int64_t size) { for_each_tile(first, size, visit); });
  }

  int64_t tile_rows() const { return chunk_items(input, 1024); }
};

/// Each row's largest score and its sum of exp(score - largest), as [N, 1].
struct Normalizers {
  Tensor largest;
  Tensor sum;

  explicit Normalizers(const Tensor& input)
      : largest(input.new_full({input.size(0), 1}, -INFINITY)), sum(input.new_zeros({input.size(0), 1})) {}

  /// Overwrites the tile's scores.
  void add(const Tile& tile) const {
    const Tensor top = tile.scores.amax(1, true).maximum(tile.rows_of(largest));
    const Tensor shift = top.masked_fill(top.isneginf(), 0);
    tile.rows_of(sum)
        .mul_(tile.rows_of(largest).sub(shift).exp_())
        .add_(tile.scores.sub_(shift).exp_().sum(1, true));
    tile.rows_of(largest).copy_(top);
  }
};

ops::FullLossCall::Result cross_entropy(const ops::FullLossCall& call) {
  const Sweep sweep("full_cross_entropy", call);
  const Normalizers sums(call.input);
  const Tensor scores = call.input.new_zeros(call.target.sizes());
  const Tensor spread = sums.sum.clone();
  const Tensor pull = sums.sum.clone();
  sweep.run([&](const Tile& tile) {
    tile.pick(sweep.targets, scores);
    if (call.spread.has_value()) {
      const Tensor own = tile.spread(*call.spread);
      tile.rows_of(spread).add_(own.sum(1, true));
      tile.rows_of(pull).add_(own.mul(tile.scores).masked_fill_(own.eq(0), 0).sum(1, true));
    }
    sums.add(tile);
  });
  const Tensor weight = call.target_weight.value_or(scores.new_ones({})).to(scores.scalar_type());
  losses::TargetLoss<Tensor> result;
  losses::with_rule(losses::from_numbers(call.rule), [&](const auto& rule) {
    result = rule.finish(losses::Target<Tensor>{scores, weight, sums.largest, sums.sum, spread});
  });
  const Tensor present = sweep.targets.ge(0);
  const Tensor counted = present.any(1, true);
  const auto share = [&](const Tensor& part) { return part.div(present.sum(1, true)).where(present, 0); };
  const auto [loss, row_weights] =
      reduce(share(result.loss - pull).sum(1), counted.squeeze(1), call.reduction);
  return {
      loss,
      row_weights,
      at::cat({sums.largest.where(counted, 0), share(result.sample_scale).sum(1, true), share(result.slope)},
              1),
      {}};
}

ops::FullBackwardCall::Result cross_entropy_backward(const ops::FullBackwardCall& call) {
  const Sweep sweep("full_cross_entropy", call);
  const Tensor &input = call.input, &weight = call.weight;
  const std::array wanted = call.wanted;
  const Tensor scales = row_scales(call.grad, call.row_weights);
  const Tensor ignored = call.row_weights.eq(0).unsqueeze(1);
  Tensor grad_input = zero_gradient(wanted[0], input, input.size(0));
  Tensor grad_weight = zero_gradient(wanted[1], weight, weight.size(0));
  Tensor grad_bias = zero_gradient(wanted[2], call.bias.value_or(weight), weight.size(0));

  sweep.for_each_span([&](int64_t first, int64_t size) {
    const Tensor weights = zero_gradient(wanted[1], input, size);
    const Tensor biases = input.new_zeros({size});
    sweep.for_each_tile(first, size, [&](const Tile& tile) {
      const Tensor factors = tile.rows_of(call.factors);
      const auto [columns, held] = tile.columns_of(sweep.targets);
      Tensor coefficients = tile.scores.sub(factors.narrow(1, 0, 1)).exp_().mul_(factors.narrow(1, 1, 1));
      coefficients.scatter_add_(1, columns, factors.slice(1, 2).where(held, 0));
      if (call.spread.has_value()) {
        coefficients.sub_(tile.spread(*call.spread));
      }
      coefficients = before_cap(coefficients, tile.cap_slopes);
      coefficients.mul_(tile.rows_of(scales)).masked_fill_(tile.rows_of(ignored), 0);
      const Tensor operand = coefficients.to(sweep.classes.multiplied);
      if (wanted[0]) {
        tile.rows_of(grad_input).add_(sweep.classes.product(operand, tile.vectors));
      }
      if (wanted[1]) {
        weights.add_(sweep.classes.product(operand.t(), tile.rows_of(sweep.input)));
      }
      if (wanted[2]) {
        biases.add_(coefficients.sum(0));
      }
    });
    if (wanted[1] && call.cosine) {
      sweep.classes.chain_gradient(weight.narrow(0, first, size), weights);
    }
    if (wanted[1]) {
      grad_weight.narrow(0, first, size).copy_(weights);
    }
    if (wanted[2]) {
      grad_bias.view(-1).narrow(0, first, size).copy_(biases);
    }
  });
  return {std::move(grad_input), std::move(grad_weight), std::move(grad_bias)};
}

/// The columns of a tile's best k scores, those that tie in rising order. at::topk breaks ties as it likes,
/// so it first finds the score to reach, and then chooses by a key that has no ties.
Tensor best_columns(const Tile& tile, int64_t k) {
  const Tensor& scores = tile.scores;
  const Tensor worst = std::get<0>(scores.topk(k, 1)).narrow(1, k - 1, 1);
  const Tensor level =
      scores.eq(worst).to(at::kInt).masked_fill_(scores.gt(worst).logical_or_(scores.isnan()), 2);
  const Tensor keys =
      tile.hide(level, 0).mul_(scores.size(1)).sub_(at::arange(scores.size(1), level.options()));
  return std::get<1>(keys.topk(k, 1));
}

ops::TopkCall::Result top_classes(const ops::TopkCall& call) {
  const Sweep sweep("topk", call);
  const Tensor& input = call.input;
  const int64_t k = call.k.expect_int();
  Tensor scores = input.new_full({input.size(0), k}, -INFINITY);
  Tensor classes = input.new_full({input.size(0), k}, -1, at::kLong);
  if (k == 0) {
    return {std::move(scores), std::move(classes)};
  }
  const Normalizers sums(input);
  sweep.run([&](const Tile& tile) {
    const Tensor columns = best_columns(tile, std::min(k, tile.scores.size(1)));
    const Tensor found = columns.add(tile.first_class);
    if (tile.excluded.defined()) {
      found.masked_fill_(tile.excluded.gather(1, columns), -1);
    }
    const Tensor ids = at::cat({tile.rows_of(classes), found}, 1);
    const Tensor values = at::cat({tile.rows_of(scores), tile.scores.gather(1, columns)}, 1);
    // Empty places go last first, so that they follow the classes whose score is -infinity.
    Tensor order = ids.lt(0).to(at::kByte).argsort(/*stable=*/true, 1, /*descending=*/false);
    order = order.gather(
        1, values.gather(1, order).argsort(/*stable=*/true, 1, /*descending=*/true).narrow(1, 0, k));
    tile.rows_of(scores).copy_(values.gather(1, order));
    tile.rows_of(classes).copy_(ids.gather(1, order));
    if (call.log_softmax) {
      sums.add(tile);
    }
  });
  if (call.log_softmax) {
    scores.sub_(sums.largest).sub_(sums.sum.log()).masked_fill_(classes.lt(0), -INFINITY);
  }
  return {std::move(scores), std::move(classes)};
}

Tensor target_ranks(const ops::TargetRankCall& call) {
  const Sweep sweep("target_rank", call);
  const Tensor& target = call.target;
  // A product of another shape rounds differently, so the targets' scores take a pass of their own.
  const Tensor scores = call.input.new_zeros(target.sizes());
  sweep.run([&](const Tile& tile) { tile.pick(sweep.targets, scores); });

  const Tensor ranks = sweep.targets.new_zeros(target.sizes());
  sweep.run([&](const Tile& tile) {
    const Tensor ids = at::arange(tile.first_class, tile.first_class + tile.scores.size(1), ranks.options());
    for (int64_t t = 0; t < target.size(1); ++t) {
      const Tensor own = tile.rows_of(sweep.targets).narrow(1, t, 1);
      const Tensor score = tile.rows_of(scores).narrow(1, t, 1);
      // A NaN on either side counts against the target, so that a broken model does not rank well.
      const Tensor after = tile.scores.lt(score) | ids.eq(own);
      if (!call.loses_ties) {
        after.logical_or_(tile.scores.eq(score) & ids.gt(own));
      }
      tile.rows_of(ranks).select(1, t).add_(tile.hide(after, true).logical_not_().sum(1));
    }
  });
  return ranks.masked_fill_(sweep.targets.lt(0), -1);
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CompositeExplicitAutograd, m) {
  ops::implement<ops::FullLossCall, cross_entropy>(m);
  ops::implement<ops::FullBackwardCall, cross_entropy_backward>(m);
  ops::implement<ops::TopkCall, top_classes>(m);
  ops::implement<ops::TargetRankCall, target_ranks>(m);
}

}  // namespace sampled::aten
