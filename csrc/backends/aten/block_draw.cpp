// Draws each row's blocks in plain ATen, as ops::BlockKernels describes.
#include "backends/aten/block_draw.h"

#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/searchsorted.h>
#include <ATen/ops/stack.h>

#include "backends/aten/batch.h"
#include "backends/aten/random.h"

namespace sampled::aten {

BlockChances::BlockChances(const Tensor& logits, const Tensor& draws) {
  // A row that has overflowed draws evenly. Its loss reports the overflow.
  const double even = 1 / static_cast<double>(logits.size(-1));
  const Tensor q =
      logits.softmax(-1).nan_to_num_(even).mul_(1 - routing::kFloor).add_(routing::kFloor * even);
  Tensor bar = draws.reciprocal();
  for (int round = 0; round < routing::kBars; ++round) {
    certain = q.gt(bar);
    arcs = draws.sub(certain.sum(-1, true, at::kFloat)).clamp_min_(1);
    bar = at::where(certain, 0, q).sum(-1, true).div_(arcs);
  }
  expected = q.div(bar).masked_fill_(certain, 1);
}

void score_classes(const ops::Scoring& rows, const Tensor& ids, const Tensor& scores) {
  const Classes classes(rows);
  const Tensor inputs = rows.input.to(classes.multiplied);
  const int64_t step = chunk_items(inputs, inputs.size(1) / 4);
  for_each_chunk(ids.size(0), step, [&](int64_t first, int64_t size) {
    const Tensor part = ids.narrow(0, first, size);
    const Tensor present = part.clamp_min(0);
    const Tensor tile = multiply(inputs, classes.vectors(present).t()).add_(classes.biases(present));
    cap_scores(tile, rows.softcap);
    scores.narrow(1, first, size).copy_(tile.masked_fill_(part.lt(0), -INFINITY));
  });
}

void draw_blocks(const ops::Operands& router, uint64_t seed, const ops::BlockDraw& draw) {
  const Classes classes(router);
  const Tensor centres = classes.operand(router.weight);
  const int64_t draws = draw.blocks.size(1) - 1;
  const int64_t last = centres.size(0) - 1;
  const auto ids = router.target.options();
  const Tensor order = at::arange(draws, ids);
  const RandomStreams streams{router.target.new_full({}, static_cast<int64_t>(seed))};
  for_each_chunk(router.input.size(0), chunk_items(centres, last + 1), [&](int64_t first, int64_t rows) {
    const Tensor ignored = router.target.narrow(0, first, rows).lt(0);
    const Tensor own = router.target.narrow(0, first, rows).clamp_min(0);
    const Tensor inputs = router.input.narrow(0, first, rows).to(classes.multiplied);
    const BlockChances chances(multiply(inputs, centres.t()).add_(classes.bias),
                               own.new_full({}, draws, at::kFloat));
    const Tensor random = streams.split(at::arange(first, first + rows, ids).unsqueeze(1))
                              .split(own)
                              .fraction(at::arange(draws + 2, ids));
    const Tensor turn = random.narrow(1, 0, 1);
    const Tensor ends = chances.expected.masked_fill(chances.certain, 0).cumsum_(1);
    const Tensor arc = order.add(chances.arcs).sub_(draws);  // Negative for a slot of a certain block.

    const Tensor points = arc.add(turn).add_(random.slice(1, 2)).remainder_(chances.arcs);
    const Tensor drawn =
        at::where(arc.lt(0), at::searchsorted(chances.certain.cumsum(1), order.add(1).repeat({rows, 1})),
                  at::searchsorted(ends, points.minimum(ends.slice(1, last))))
            .clamp_max_(last);
    const Tensor hit = drawn.eq(own);
    const Tensor own_expected = chances.expected.gather(1, own);
    const Tensor own_point = ends.gather(1, own).sub_(own_expected.mul(random.narrow(1, 1, 1).neg().add_(1)));
    const Tensor own_arc =
        own_point.sub_(turn).remainder_(chances.arcs).floor_().minimum(chances.arcs.sub(1));
    const Tensor displaced = at::where(chances.certain.gather(1, own), hit, arc.eq(own_arc));

    const Tensor corrections = chances.expected.gather(1, drawn).log_().neg_();
    const Tensor own_correction = own_expected.log().neg_();
    draw.blocks.narrow(0, first, rows)
        .copy_(at::cat({own, drawn.masked_fill(hit & displaced, -1)}, 1).masked_fill_(ignored, -1));
    draw.corrections.narrow(0, first, rows)
        .copy_(at::stack({at::cat({own_correction, corrections.masked_fill(displaced, -INFINITY)}, 1),
                          at::cat({own_correction.mul(0), corrections.masked_fill(hit, -INFINITY)}, 1)},
                         1)
                   .masked_fill_(ignored.unsqueeze(2), -INFINITY));
  });
}

}  // namespace sampled::aten
