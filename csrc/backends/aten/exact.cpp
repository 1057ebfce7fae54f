// The exact ops in plain ATen. A tile of rows is scored against every class, so one pass finds a row's log Z
// and its gradients, in three products.
#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>

#include "backends/aten/batch.h"
#include "core/calls/exact.h"

namespace sampled::aten {
namespace {

struct Tile {
  int64_t first_row;
  Tensor inputs;  // In the products' type, and 0 in a row that does not count.
  Tensor scores;
  Tensor excluded;  // Like scores, or undefined.
  Tensor cap_slopes;

  Tensor rows_of(const Tensor& tensor) const { return tensor.narrow(0, first_row, inputs.size(0)); }

  /// Sets to `value` the elements of a tensor like scores whose classes are excluded.
  Tensor hide(const Tensor& tensor, const at::Scalar& value) const {
    return excluded.defined() ? tensor.masked_fill_(excluded, value) : tensor;
  }
};

struct Sweep {
  KernelScope scope;
  const ops::Scoring& call;
  Classes classes;
  Tensor vectors;  // With the rows of zeros that each product would otherwise add.
  Tensor present;  // Which targets are not ignored.
  Tensor targets;  // With class 0 for the others.
  Tensor counts;   // [N, 1]
  Tensor exclusions;
  bool hides = true;  // Whether an excluded class gets the score -infinity.

  Sweep(const char* op, const ops::Scoring& scoring) : call(scoring), classes(call) {
    call.check_sizes(op);
    targets = checked_targets(op, call);
    present = targets.ge(0);
    targets.clamp_min_(0);
    counts = present.any(1, true);
    exclusions = sorted_exclusions(op, call);
    vectors = classes.operand(call.weight);
    vectors = with_zeros(vectors, shortfall(vectors, 0), 0);
  }

  /// Calls visit(tile), which holds at most `each` bytes for a score.
  template <typename Visit>
  void run(int64_t each, const Visit& visit) const {
    const int64_t size = call.weight.size(0);
    const int64_t row_bytes = size * (each + (exclusions.defined() ? 1 : 0)) + 8 * vectors.size(1);
    for_each_chunk(call.input.size(0), block_bytes(vectors) / row_bytes, [&](int64_t first, int64_t rows) {
      const Tensor inputs = call.input.narrow(0, first, rows);
      Tile tile{first, (targets.size(1) > 0 ? inputs.where(counts.narrow(0, first, rows), 0) : inputs)
                           .to(classes.multiplied)};
      tile.scores = multiply(tile.inputs, vectors.t()).narrow(1, 0, size);
      if (classes.bias.defined()) {
        tile.scores.add_(classes.bias);
      }
      if (exclusions.defined()) {  // A spare column takes the padding.
        tile.excluded =
            counts.new_zeros({rows, size + 1}).scatter_(1, tile.rows_of(exclusions) + 1, true).slice(1, 1);
      }
      if (hides) {
        tile.hide(tile.scores, -INFINITY);
      }
      tile.cap_slopes = cap_scores(tile.scores, call.softcap);
      visit(tile);
    });
  }
};

class FullGradients {
 public:
  /// `scales` [N, 1] is the gradient by each row's loss.
  FullGradients(const Sweep& sweep, std::array<bool, 3> wanted, Tensor scales)
      : sweep_(sweep), wanted_(wanted), scales_(std::move(scales)) {
    const ops::Scoring& call = sweep.call;
    const int64_t size = call.weight.size(0);
    inputs_ = call.input.new_empty(wanted[0] ? call.input.sizes() : at::IntArrayRef(0L));
    weights_ = zero_gradient(wanted[1], call.weight, sweep.vectors.size(0), sweep.classes.summed(size));
    biases_ = zero_gradient(wanted[2], call.bias.value_or(call.weight), size, sweep.classes.dtype);
  }

  /// The tile's scores have become exp(score - shift), and are used up. `factors` are its rows' but for the
  /// shift.
  void add(Tile& tile, const Tensor& factors, const Smoothing& smoothing) const {
    const Tensor scaled = factors * tile.rows_of(scales_);
    Tensor values = std::move(tile.scores);
    values.mul_(scaled.narrow(1, 0, 1)).scatter_add_(1, tile.rows_of(sweep_.targets), scaled.slice(1, 1));
    if (smoothing.each.defined()) {
      values.addcmul_(smoothing.each, tile.rows_of(scales_), -1);
    }
    if (tile.cap_slopes.defined()) {
      values.mul_(tile.cap_slopes);
    }
    if (wanted_[2]) {
      biases_.view(-1).add_(values.sum(0));
    }
    values = values.to(sweep_.classes.multiplied);
    values = with_zeros(values, 0, shortfall(values, 1));
    if (wanted_[0]) {
      tile.rows_of(inputs_).copy_(multiply(values, sweep_.vectors));
    }
    if (wanted_[1] && weights_.scalar_type() == values.scalar_type()) {
      weights_.addmm_(values.t(), tile.inputs);
    } else if (wanted_[1]) {  // Each part takes the place of the scores.
      for_each_chunk(weights_.size(0), values.numel() / weights_.size(1), [&](int64_t first, int64_t size) {
        weights_.narrow(0, first, size).add_(multiply(values.narrow(1, first, size).t(), tile.inputs));
      });
    }
  }

  ops::FullBackwardCall::Result finish() const {
    const ops::Scoring& call = sweep_.call;
    const Tensor weights = weights_.slice(0, 0, call.weight.size(0));
    for_each_chunk(call.cosine ? weights.size(0) : 0, chunk_items(weights_, call.weight.size(1)),
                   [&](int64_t first, int64_t size) {
                     const Tensor wide = weights_.narrow(0, first, size).to(sweep_.classes.dtype);
                     sweep_.classes.chain_gradient(call.weight.narrow(0, first, size), wide);
                     weights_.narrow(0, first, size).copy_(wide);
                   });
    return {inputs_, weights.to(call.weight.scalar_type()),
            biases_.to(call.bias.value_or(call.weight).scalar_type())};
  }

 private:
  const Sweep& sweep_;
  std::array<bool, 3> wanted_;
  Tensor scales_, inputs_, weights_, biases_;
};

ops::FullLossCall::Result cross_entropy(const ops::FullLossCall& call) {
  const Sweep sweep("full_cross_entropy", call);
  const auto rule = std::get<losses::ImportanceSampled>(losses::from_numbers(call.rule));
  const Tensor row_weights = weights_of_rows(sweep.counts.squeeze(1), call.arithmetic(), call.reduction);
  const FullGradients gradients(sweep, call.wanted, row_weights.unsqueeze(1));
  const bool early = call.wanted != std::array<bool, 3>{};
  const Tensor shares = sweep.present.to(call.arithmetic()).div_(sweep.present.sum(1, true).clamp_min_(1));
  const Tensor weight =
      call.target_weight.value_or(shares.new_ones({})).to(call.arithmetic()).expand_as(shares);
  const Tensor zero = shares.new_zeros({});
  const Tensor losses = shares.new_empty(shares.sizes());
  const Tensor factors = shares.new_empty({shares.size(0), 2 + shares.size(1)});
  sweep.run(score_bytes(call, sweep.classes, call.spread.has_value()), [&](Tile& tile) {
    const Smoothing smoothing(tile.scores, call.spread.value_or(Tensor()));
    const bool smooths = smoothing.each.defined();
    losses::Target<Tensor> target{
        .logit = tile.scores.gather(1, tile.rows_of(sweep.targets)),
        .weight = tile.rows_of(weight),
        .shift = tile.scores.amax(1, true).where(tile.rows_of(sweep.counts), INFINITY),
        .spread = smooths ? smoothing.spread : zero};
    target.sum = tile.scores.sub_(target.shift).exp_().sum(1, true);
    const losses::TargetLoss<Tensor> result = rule.finish(target);
    const auto share = [&](const Tensor& part) {
      return part.mul(tile.rows_of(shares)).where(tile.rows_of(sweep.present), 0);
    };
    tile.rows_of(losses).copy_(smooths ? result.loss - smoothing.pull : result.loss);
    Tensor own = tile.rows_of(factors);
    at::cat_out(own, {target.shift, share(result.sample_scale).sum(1, true), share(result.slope)}, 1);
    if (early) {
      gradients.add(tile, own.slice(1, 1), smoothing);
    }
  });
  const auto [input, table, bias] = gradients.finish();
  return {reduce(losses.mul_(shares).where(sweep.present, 0).sum(1), row_weights, call.reduction),
          row_weights, factors, early ? std::vector{input, table, bias} : std::vector<Tensor>()};
}

ops::FullBackwardCall::Result cross_entropy_backward(const ops::FullBackwardCall& call) {
  const Sweep sweep("full_cross_entropy", call);
  const FullGradients gradients(sweep, call.wanted, row_scales(call.grad, call.row_weights));
  const Tensor shifts = call.factors.narrow(1, 0, 1).where(sweep.counts, INFINITY);
  sweep.run(score_bytes(call, sweep.classes, call.spread.has_value()), [&](Tile& tile) {
    const Smoothing smoothing(tile.scores, call.spread.value_or(Tensor()));
    tile.scores.sub_(tile.rows_of(shifts)).exp_();
    gradients.add(tile, tile.rows_of(call.factors).slice(1, 1), smoothing);
  });
  return gradients.finish();
}

/// The columns of a tile's best k scores, those that tie in rising order. at::topk breaks ties as it likes,
/// so it first finds the score to reach, and then chooses by a key that has no ties.
Tensor best_columns(const Tile& tile, int64_t k) {
  const Tensor& scores = tile.scores;
  const Tensor worst = std::get<0>(scores.topk(k, 1)).narrow(1, k - 1, 1);
  const Tensor level =
      scores.eq(worst).to(at::kLong).masked_fill_(scores.gt(worst).logical_or_(scores.isnan()), 2);
  const Tensor keys =
      tile.hide(level, 0).mul_(scores.size(1)).sub_(at::arange(scores.size(1), level.options()));
  return std::get<1>(keys.topk(k, 1));
}

ops::TopkCall::Result top_classes(const ops::TopkCall& call) {
  const Sweep sweep("topk", call);
  const int64_t k = call.k.expect_int();
  Tensor scores = call.input.new_empty({call.input.size(0), k});
  Tensor classes = scores.new_empty(scores.sizes(), at::kLong);
  if (k == 0) {
    return {std::move(scores), std::move(classes)};
  }
  sweep.run(/*each=*/32, [&](const Tile& tile) {
    Tensor columns = best_columns(tile, k);
    const auto [values, order] = tile.scores.gather(1, columns).sort(/*stable=*/true, 1, /*descending=*/true);
    columns = columns.gather(1, order);
    if (call.log_softmax) {
      const Tensor largest = tile.scores.amax(1, true);
      values.sub_(largest).sub_(tile.scores.sub_(largest).exp_().sum(1, true).log_());
    }
    if (tile.excluded.defined()) {
      const Tensor empty = tile.excluded.gather(1, columns);
      columns.masked_fill_(empty, -1);
      values.masked_fill_(empty, -INFINITY);
    }
    tile.rows_of(scores).copy_(values);
    tile.rows_of(classes).copy_(columns);
  });
  return {std::move(scores), std::move(classes)};
}

Tensor count_rivals(const ops::RivalsCall& call) {
  Sweep sweep("target_rank", call);
  sweep.exclusions = sorted_exclusions("target_rank", call.without_targets());
  sweep.hides = false;  // An excluded target still needs its score.
  const Tensor counts =
      sweep.targets.new_zeros({call.target.size(0), call.target.size(1), ops::RivalsCall::kCounts});
  const Tensor ids = at::arange(call.weight.size(0), counts.options());
  sweep.run(/*each=*/24, [&](const Tile& tile) {
    for (int64_t t = 0; t < counts.size(1); ++t) {
      const Tensor own = tile.rows_of(sweep.targets).narrow(1, t, 1);
      const Tensor score = tile.scores.gather(1, own);
      const Tensor tied = tile.hide(tile.scores.eq(score), false);
      const Tensor higher = tile.hide(tile.scores.le(score).logical_not_(), false).scatter_(1, own, false);
      const Tensor result = tile.rows_of(counts).select(1, t);
      result.select(1, 0).copy_(higher.sum(1));
      result.select(1, 1).copy_((tied & ids.lt(own)).sum(1));
      result.select(1, 2).copy_((tied & ids.gt(own)).sum(1));
      if (tile.excluded.defined()) {
        result.narrow(1, 3, 1).copy_(tile.excluded.gather(1, own));
      }
    }
  });
  return counts.mul_(sweep.present.unsqueeze(2));
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CompositeExplicitAutograd, m) {
  ops::implement<ops::FullLossCall, cross_entropy>(m);
  ops::implement<ops::FullBackwardCall, cross_entropy_backward>(m);
  ops::implement<ops::TopkCall, top_classes>(m);
  ops::implement<ops::RivalsCall, count_rivals>(m);
}

}  // namespace sampled::aten
