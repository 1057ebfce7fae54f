// The distributions that the op _draw serves. Draw number i of a stream uses its counters 2i and 2i + 1.
#pragma once

#include <cmath>
#include <cstdint>

#include "core/random.h"

namespace sampled {

/// The `distribution` argument of the op _draw.
enum class DistributionKind : std::uint8_t { kUnigram, kLogUniform, kUniform, kTree };

inline const char* op_name(DistributionKind kind) {
  if (kind == DistributionKind::kUnigram) {
    return "sample_unigram";
  }
  if (kind == DistributionKind::kTree) {
    return "LearnedUnigramSampler";
  }
  return kind == DistributionKind::kLogUniform ? "sample_log_uniform" : "sample_uniform";
}

struct UniformDistribution {
  int64_t num_classes;

  C10_HOST_DEVICE int64_t draw(RandomStream random, uint64_t i) const {
    return static_cast<int64_t>(random.uniform(2 * i) * static_cast<double>(num_classes));
  }
  C10_HOST_DEVICE double log_prob(int64_t /*c*/) const { return -std::log(static_cast<double>(num_classes)); }
};

struct LogUniformDistribution {
  int64_t num_classes;
  double log_range;  // log(num_classes + 1)

  C10_HOST_DEVICE int64_t draw(RandomStream random, uint64_t i) const {
    const auto c = static_cast<int64_t>(std::exp(random.uniform(2 * i) * log_range)) - 1;
    return c < num_classes ? c : num_classes - 1;
  }
  C10_HOST_DEVICE double log_prob(int64_t c) const {
    return std::log(std::log1p(1.0 / static_cast<double>(c + 1)) / log_range);
  }
};

/// Walker's alias method. An entry holds a threshold in its high 32 bits and another class, its alias, in the
/// low ones. A draw picks a bucket uniformly and keeps it if 32 random bits are under its threshold.
struct AliasDistribution {
  int64_t num_classes;
  const int64_t* table;
  const double* log_probs;

  C10_HOST_DEVICE int64_t bucket(RandomStream random, uint64_t i) const {
    return UniformDistribution{num_classes}.draw(random, i);
  }
  C10_HOST_DEVICE int64_t resolve(int64_t bucket, RandomStream random, uint64_t i) const {
    const auto entry = static_cast<uint64_t>(table[bucket]);
    // Only a table that alias_table did not build can hold an alias out of range. It must not become an
    // index.
    const auto alias = static_cast<int64_t>(entry & 0xffffffff);
    const int64_t other = alias < num_classes ? alias : bucket;
    // A mask, because a branch here is mispredicted every other time.
    const int64_t keep = -static_cast<int64_t>((random.bits(2 * i + 1) >> 32) < (entry >> 32));
    return (bucket & keep) | (other & ~keep);
  }
  C10_HOST_DEVICE int64_t draw(RandomStream random, uint64_t i) const {
    return resolve(bucket(random, i), random, i);
  }
  C10_HOST_DEVICE double log_prob(int64_t c) const { return log_probs[c]; }
};

/// The class at `position` of the mass in a tree of sums, in which node n has the children 2n and 2n + 1, and
/// class c is node V + c. Rounding never leads to a class without mass.
C10_HOST_DEVICE inline int64_t descend(const double* sums, int64_t num_classes, double position) {
  int64_t node = 1;
  while (node < num_classes) {
    node *= 2;
    const bool right = position >= sums[node] && sums[node + 1] > 0;
    position -= right ? sums[node] : 0;
    node += right ? 1 : 0;
  }
  return node - num_classes;
}

/// Masses that can change in O(log V): a tree of sums [2V]. Node 0 is a mass that every class has besides its
/// own.
struct TreeDistribution {
  int64_t num_classes;
  const double* sums;

  C10_HOST_DEVICE double total() const { return sums[1] + sums[0] * static_cast<double>(num_classes); }
  C10_HOST_DEVICE int64_t draw(RandomStream random, uint64_t i) const {
    const double position = random.uniform(2 * i + 1) * total();
    return position < sums[1] || sums[0] == 0 ? descend(sums, num_classes, position)
                                              : UniformDistribution{num_classes}.draw(random, i);
  }
  C10_HOST_DEVICE double log_prob(int64_t c) const {
    return std::log((sums[num_classes + c] + sums[0]) / total());
  }
};

/// log(1 - (1 - q)^tries): the chance that a class turns up in that many draws with replacement.
C10_HOST_DEVICE inline double log_inclusion(double log_prob, double tries) {
  const double prob = std::exp(log_prob);
  if (prob == 0) {
    return log_prob;
  }
  return prob >= 1 ? 0 : std::log(-std::expm1(tries * std::log1p(-prob)));
}

/// How many plain draws a unique draw makes before it starts to skip repeats.
C10_HOST_DEVICE inline int64_t rejection_budget(int64_t num_samples) {
  return 32 * num_samples + 64;
}

}  // namespace sampled
