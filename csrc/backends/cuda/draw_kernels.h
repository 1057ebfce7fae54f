// The draws of the op _draw. The seed stays on the device.
#pragma once

#include "backends/cuda/launch.h"
#include "core/draw.h"

namespace sampled::cuda {

struct Sampler {
  DistributionKind kind;
  int64_t num_classes;
  const void* table;
  const double* log_probs;
  double log_range;
  const int64_t* seed;
  int64_t stream;

  C10_DEVICE RandomStream random() const { return RandomStream(*seed).split(stream); }

  /// Returns visit(distribution).
  template <typename Visit>
  C10_DEVICE auto with_distribution(const Visit& visit) const {
    switch (kind) {
      case DistributionKind::kUnigram:
        return visit(AliasDistribution{num_classes, static_cast<const int64_t*>(table), log_probs});
      case DistributionKind::kTree:
        return visit(TreeDistribution{num_classes, static_cast<const double*>(table)});
      case DistributionKind::kLogUniform:
        return visit(LogUniformDistribution{num_classes, log_range});
      default:
        return visit(UniformDistribution{num_classes});
    }
  }

  C10_DEVICE int64_t draw(RandomStream from, uint64_t i) const {
    return with_distribution([&](const auto& distribution) { return distribution.draw(from, i); });
  }
  C10_DEVICE double log_prob(int64_t c) const {
    return with_distribution([&](const auto& distribution) { return distribution.log_prob(c); });
  }
};

/// A whole draw with replacement. The items are the slots, then the targets.
struct FillSlots {
  static constexpr Owner kOwner = Owner::kThread;
  Sampler sampler;
  int64_t slots;
  double log_count;
  const int64_t* target;
  int64_t ignore_index;
  int64_t* samples;
  double* sample_log_q;
  double* target_log_q;

  C10_DEVICE void operator()(int64_t i) const {
    if (i < slots) {
      const int64_t c = sampler.draw(sampler.random(), i);
      samples[i] = c;
      sample_log_q[i] = sampler.log_prob(c) + log_count;
      return;
    }
    const int64_t c = target[i - slots];
    SAMPLED_KERNEL_CHECK(c == ignore_index || (c >= 0 && c < sampler.num_classes),
                         "target holds a class that the sampler does not have.");
    target_log_q[i - slots] = c == ignore_index ? 0 : sampler.log_prob(c) + log_count;
  }
};

/// The first plain draws of some groups of a unique draw. The items are those of drawn [groups, count].
struct Propose {
  static constexpr Owner kOwner = Owner::kThread;
  Sampler sampler;
  int64_t first_group;
  int64_t count;
  int64_t* drawn;

  C10_DEVICE void operator()(int64_t i) const {
    drawn[i] = sampler.draw(sampler.random().split(first_group + i / count), i % count);
  }
};

}  // namespace sampled::cuda
