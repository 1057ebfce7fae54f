#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <utility>
#include <vector>

#include "core/draw.h"

namespace sampled::cpu {

/// Draws groups of different classes, and counts the tries that drawing with replacement takes to find them.
/// One object serves one thread.
template <typename Distribution>
class UniqueDraw {
 public:
  /// The distribution must have `num_samples` classes that can be drawn.
  UniqueDraw(Distribution distribution, int64_t num_samples)
      : distribution_(distribution),
        num_samples_(num_samples),
        seen_(std::bit_ceil(static_cast<uint64_t>(2 * num_samples))) {}

  /// Fills samples[0, num_samples) and returns the number of tries.
  double operator()(RandomStream random, int64_t* samples) {
    std::ranges::fill(seen_, -1);
    int64_t found = 0;
    int64_t tries = 0;
    while (found < num_samples_ && tries < rejection_budget(num_samples_)) {
      samples[found] = distribution_.draw(random, tries++);
      found += is_new(samples[found]) ? 1 : 0;
    }
    const double skipped = found < num_samples_ ? skip_repeats(random, 2 * tries, found, samples) : 0;
    return static_cast<double>(tries) + skipped;
  }

 private:
  bool is_new(int64_t c) {
    const uint64_t mask = seen_.size() - 1;
    uint64_t slot = (static_cast<uint64_t>(c) * RandomStream::kIncrement >> 32) & mask;
    while (seen_[slot] != -1 && seen_[slot] != c) {
      slot = (slot + 1) & mask;
    }
    return std::exchange(seen_[slot], c) == -1;
  }

  /// Finishes a draw whose classes hold nearly all the mass. The next new class follows the mass that is
  /// left, and the tries until it comes are geometric. A tree of sums gives that mass without a subtraction,
  /// however small.
  double skip_repeats(RandomStream random, uint64_t counter, int64_t found, int64_t* samples) {
    const int64_t leaves = distribution_.num_classes;
    if (sums_.empty()) {
      sums_.resize(2 * leaves);
      for (int64_t node = 2 * leaves - 1; node >= 1; --node) {
        sums_[node] = node >= leaves ? prob(node - leaves) : sums_[2 * node] + sums_[2 * node + 1];
      }
    }
    std::for_each(samples, samples + found, [&](int64_t c) { set_mass(c, 0); });
    double tries = 0;
    for (; found < num_samples_; ++found) {
      const double left = std::min(sums_[1], 1.0);
      tries += 1 + std::floor(std::log1p(-random.uniform(counter++)) / std::log1p(-left));
      samples[found] = descend(sums_.data(), leaves, random.uniform(counter++) * sums_[1]);
      set_mass(samples[found], 0);
    }
    std::for_each(samples, samples + found, [&](int64_t c) { set_mass(c, prob(c)); });
    return tries;
  }

  double prob(int64_t c) const { return std::exp(distribution_.log_prob(c)); }

  void set_mass(int64_t c, double mass) {
    int64_t node = distribution_.num_classes + c;
    sums_[node] = mass;
    for (node /= 2; node >= 1; node /= 2) {
      sums_[node] = sums_[2 * node] + sums_[2 * node + 1];
    }
  }

  Distribution distribution_;
  int64_t num_samples_;
  std::vector<int64_t> seen_;  // A hash set with linear probing.
  std::vector<double> sums_;   // As descend reads it.
};

}  // namespace sampled::cpu
