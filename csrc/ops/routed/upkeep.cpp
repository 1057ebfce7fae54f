#include "ops/routed/upkeep.h"

#include <ATen/Parallel.h>
#include <ATen/ops/_softmax.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/embedding_bag.h>
#include <ATen/ops/pow.h>
#include <ATen/ops/searchsorted.h>
#include <sampled/runtime.h>

#include "backends/aten/block_draw.h"
#include "backends/aten/random.h"

namespace sampled::ops {
namespace {

/// Runs ATen's CPU ops on one thread. The last bits of many depend on how they split their work. Those that
/// are called outside it give each row to one thread.
template <typename Body>
void on_one_thread(const Body& body) {
  at::parallel_for(0, 2, 1, [&](int64_t begin, int64_t /*end*/) {
    if (begin == 0) {
      body();
    }
  });
}

Scoring scoring_of(const Tensor& rows, const Tensor& table) {
  Scoring scoring;
  scoring.weight = table;
  scoring.product_type = scoring.arithmetic();
  scoring.input = rows.to(scoring.arithmetic());
  scoring.target = rows.new_empty({rows.size(0), 0}, at::kLong);
  return scoring;
}

/// The share of the gradient's information that is lost at each rung. A target's correction raises its
/// probability from p to r, so its gradient shrinks from 1 - p to 1 - r. This is the mean of r - p over that
/// of 1 - p, for targets that follow the model. The arguments are [probes, C]: each block's sum of p, its sum
/// of p^2, and the router's logit.
Tensor noise_at_rungs(const Tensor& masses, const Tensor& squares, const Tensor& logits) {
  const auto most = static_cast<double>(masses.size(1) - 1);
  int64_t rungs = 1;
  while (rungs < routing::kMostRungs && draws_at_rung(rungs - 1) < most) {
    ++rungs;
  }
  const Tensor draws =
      at::pow(routing::kRungRatio, at::arange(rungs, logits.options())).mul_(draws_at_rung(0));
  const Tensor chance =
      aten::BlockChances(logits, draws.clamp_max_(most).view({-1, 1, 1})).expected.clamp_max_(1);
  const Tensor raise = chance.mul_(masses.neg().add_(1)).add_(masses).reciprocal_();
  // The addend keeps rounding from deciding, where the model is certain.
  const Tensor information = squares.sum(1).neg_().add_(1 + 1e-3).sum();
  return raise.sub_(1).mul_(squares).sum({1, 2}).div_(information).clamp_min_(1e-9);
}

}  // namespace

Upkeep::Upkeep(const Scoring& call, const Tensor& counts, RandomStream random)
    : call_(call), random_(random) {
  sound_before_ = call.input.sum(1, false, call.arithmetic()).isfinite().logical_and_(counts).cumsum(0);
  usable_ = sound_before_[-1].gt(0);
}

Tensor Upkeep::fractions(int64_t count) {
  const aten::RandomStreams stream{
      sound_before_.new_full({}, static_cast<int64_t>(random_.bits(streams_++)))};
  return stream.fraction(at::arange(count, sound_before_.options()));
}

/// One of the sound rows from each of `count` equal runs of them.
Tensor Upkeep::pick_rows(int64_t count) {
  const Tensor total = sound_before_[-1];
  const Tensor ranks = at::arange(count, total.options()).add(fractions(count)).mul_(total).div_(count);
  const Tensor rows = at::searchsorted(sound_before_, ranks.to(at::kLong).add_(1).minimum(total));
  return call_.input.index_select(0, rows).to(call_.arithmetic());
}

/// rows x the transposed table, in the same bits at any number of threads.
Tensor Upkeep::products(const Tensor& rows, const Tensor& table) const {
  const Scoring scoring = scoring_of(rows, table);
  Tensor result = scoring.input.new_empty({rows.size(0), table.size(0)});
  block_kernels(rows).score(scoring, at::arange(table.size(0), sound_before_.options()), result);
  return result;
}

void Upkeep::rebuild(const Router& router) {
  release_scratch();  // That makes room for the features, and frees the scores of draws of other sizes.
  // Two classes are close if the rows score them alike. So a class's features are its mean score, and its
  // products with random sums of the centred rows.
  const int64_t classes = call_.weight.size(0);
  const int64_t mixes = std::clamp<int64_t>(2 * call_.weight.size(1), 16, routing::kFeatures) - 1;
  Tensor directions;
  on_one_thread([&] {
    const Tensor rows = pick_rows(routing::kSketchedRows);
    const Tensor mean = rows.mean(0, true);
    const Tensor signs = fractions(mixes * rows.size(0)).view({mixes, -1}).sub_(0.5).sign_();
    directions = at::cat({mean, products(signs, rows.sub(mean).t()).div_(std::sqrt(signs.numel()))});
  });
  const Tensor features = directions.new_empty({classes, mixes + 1});
  const Tensor ids = at::arange(classes, sound_before_.options());
  Scoring scoring = scoring_of(directions, call_.weight);
  if (!ids.is_cpu()) {
    scoring.product_type = call_.product_type;
  }
  block_kernels(features).score(scoring, ids, features.t());
  if (call_.bias.has_value()) {
    features.select(1, 0).add_(call_.bias->flatten().clamp_min(-1e4));  // A bias of -infinity hides a class.
  }
  const int64_t size = router.members.size(1);
  router.members.copy_(cpu::split_into_blocks(features.cpu(), size, random_.bits(streams_++)));
  router.places.index_copy_(0, router.members.flatten().narrow(0, 0, classes).to(at::kLong),
                            ids.div(size, "floor").to(at::kInt));
}

void Upkeep::survey(const Router& router, const Tensor& readings, double weight) {
  const Tensor rows = pick_rows(routing::kProbes);
  Scoring probes = scoring_of(rows, call_.weight);
  probes.bias = call_.bias;
  probes.softcap = call_.softcap;
  if (!rows.is_cpu()) {
    probes.product_type = call_.product_type;
  }
  Tensor p = rows.new_empty({routing::kProbes, router.members.numel()});
  block_kernels(rows).score(probes, router.members.flatten(), p);
  p = at::_softmax_out(p, p, 1, false).to(at::kFloat);

  Tensor masses;  // [probes, C]
  Tensor shares;  // [C, S]: of each class in its block's centre.
  Tensor sound;   // A step that overflows is skipped, and must leave nothing behind.
  on_one_thread([&] {
    masses = p.unflatten(1, router.members.sizes()).sum(2).clamp_(1e-30, 1);
    sound = masses.sum().isfinite().logical_and_(usable_);
    shares = p.sum(0).view_as(router.members).add_(1e-30).sqrt_().mul_(router.members.ge(0));
    shares.div_(shares.sum(1, true));
    if (readings.defined()) {
      const Tensor squares = p.square_().unflatten(1, router.members.sizes()).sum(2);
      const Tensor found =
          noise_at_rungs(masses, squares, products(rows, router.centres).add_(router.offsets));
      const Tensor next = readings.clone();
      next.narrow(0, kLadder, found.size(0)).lerp_(found, weight);
      next[kBulk].copy_(masses.mean(0).median().mul_(masses.size(1)));
      next[kFingerprint].copy_(call_.weight.slice(0, 0, routing::kProbes).abs().sum(at::kFloat));
      readings.copy_(next.where(sound, readings));
    }
  });

  const Tensor starts =
      at::arange(0, router.members.numel(), router.members.size(1), router.members.options());
  const Tensor centres =
      std::get<0>(at::embedding_bag(call_.weight.detach(), router.members.flatten().clamp_min(0), starts,
                                    false,
                                    /*mode: sum*/ 0, false, shares.flatten().to(call_.weight.scalar_type())))
          .to(at::kFloat);
  // What all centres share would only cost precision.
  on_one_thread([&] { router.centres.copy_(centres.sub_(centres.mean(0)).where(sound, router.centres)); });
  const Tensor logits = products(rows, router.centres);
  on_one_thread([&] {
    const Tensor errors = masses.log().sub_(logits);
    errors.sub_(errors.mul(masses).sum(1, true)).div_(routing::kOffsetSoftness);
    router.offsets.copy_(errors.logsumexp(0).mul_(routing::kOffsetSoftness).where(sound, router.offsets));
  });
}

}  // namespace sampled::ops
