// The tiled draw: K different classes for each of G groups, whose inclusion probabilities are known exactly.
//
// p(c) = floor + (1 - floor) min(1, scale q(c)), where `scale` makes them sum to K. The classes lie end to
// end in order of falling q, each over a length of p, and group g takes those at the points k + frac(u + g /
// G) for one uniform u. The points of all groups are 1 / G apart, so a floor of 1 / G gives every class a
// group.
#pragma once

#include <cstdint>

namespace sampled {

/// The least mass of a class. Classes of probability 0 thus share the slots that the others cannot fill.
inline constexpr double kLeastMass = 1e-100;

/// The least inclusion probability. Without one, classes that the proposal misses are never pushed down, and
/// end with much of a model's probability. It spreads `least_share` of the slots evenly where the groups have
/// few, and a share that rises to two thirds, where that gives every class a group.
inline double inclusion_floor(int64_t num_classes, int64_t num_samples, int64_t groups, double least_share) {
  const double even = static_cast<double>(num_samples) / static_cast<double>(num_classes);
  const double cover = even * static_cast<double>(groups) * 2 / 3;
  return cover >= 1 ? 1 / static_cast<double>(groups)
                    : even * (least_share + (2.0 / 3 - least_share) * cover * cover);
}

/// What the terms min(1, scale q) sum to.
inline double inclusion_budget(int64_t num_classes, int64_t num_samples, double floor) {
  return (static_cast<double>(num_samples) - floor * static_cast<double>(num_classes)) / (1 - floor);
}

}  // namespace sampled
