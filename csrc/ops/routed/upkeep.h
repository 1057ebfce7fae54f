#pragma once

#include "core/random.h"
#include "ops/routed/state.h"

namespace sampled::ops {

/// The draws at a rung of the ladder of noises.
inline double draws_at_rung(int64_t rung) {
  return 2 * std::pow(routing::kRungRatio, rung);
}

/// Keeps a router up to date with the model, from a few rows of a batch that it scores exactly.
class Upkeep {
 public:
  /// `counts` [N] says which rows have a target.
  Upkeep(const Scoring& call, const Tensor& counts, RandomStream random);

  /// Whether some row counts and is finite, as a scalar on the device. If none is, the methods below
  /// change nothing but the blocks.
  const Tensor& usable() const { return usable_; }

  /// Makes new blocks. It waits for the device.
  void rebuild(const Router& router);

  /// Fits the centres and offsets. Unless `readings` is undefined, it first takes those, and moves their
  /// ladder by `weight` towards the noise that the router had.
  void survey(const Router& router, const Tensor& readings = {}, double weight = 1);

 private:
  Tensor fractions(int64_t count);
  Tensor pick_rows(int64_t count);
  Tensor products(const Tensor& rows, const Tensor& table) const;

  const Scoring& call_;
  RandomStream random_;
  uint64_t streams_ = 0;
  Tensor sound_before_;  // How many rows count and are finite, up to each.
  Tensor usable_;
};

}  // namespace sampled::ops
