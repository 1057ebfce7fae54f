#include "backends/cpu/alias_table.h"

#include <ATen/Parallel.h>

#include <algorithm>
#include <cmath>
#include <limits>

#include "backends/cpu/memory.h"

namespace sampled::cpu {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr int64_t kClassGrain = 8192;  // Classes whose logarithms take about 100 microseconds.

// A class less likely than this counts as impossible, which keeps the tries of a unique draw finite.
constexpr double kLogSmallestProb = -640;

int64_t make_entry(double share, int64_t alias) {
  const auto threshold = static_cast<uint64_t>(std::clamp(share * 0x1p32, 0.0, 0x1p32 - 1));
  return static_cast<int64_t>(threshold << 32 | static_cast<uint64_t>(alias));
}

/// Tops up each light bucket from the next heavy class; a heavy class that turns light is topped up in its
/// turn. `shares` sums to num_classes. The two cursors only move forward, so memory is read in order.
void fill_buckets(const double* shares, int64_t num_classes, int64_t heaviest, int64_t* table) {
  const auto next = [&](int64_t c, bool heavy) {
    while (c < num_classes && (shares[c] >= 1) != heavy) {
      ++c;
    }
    return c;
  };
  int64_t light = next(0, false);
  int64_t heavy = next(0, true);
  double left = heavy < num_classes ? shares[heavy] : 0;
  while (heavy < num_classes) {
    if (left >= 1 && light < num_classes) {
      table[light] = make_entry(shares[light], heavy);
      left -= 1 - shares[light];
      light = next(light + 1, false);
      continue;
    }
    const int64_t donor = next(heavy + 1, true);
    if (donor < num_classes) {
      table[heavy] = make_entry(left, donor);
      left = shares[donor] - (1 - left);
    } else {
      table[heavy] = make_entry(1, heavy);
    }
    heavy = donor;
  }
  // Rounding can leave light buckets over. They are full but for that rounding.
  for (; light < num_classes; light = next(light + 1, false)) {
    table[light] = make_entry(shares[light], heaviest);
  }
}

}  // namespace

void build_alias_table(const double* counts, int64_t num_classes, double power, double smoothing,
                       int64_t* table, double* log_probs) {
  // Logarithms keep any power of any count in range.
  at::parallel_for(0, num_classes, kClassGrain, [&](int64_t begin, int64_t end) {
    for (int64_t c = begin; c < end; ++c) {
      const double count = counts[c] + smoothing;
      TORCH_CHECK(counts[c] >= 0 && std::isfinite(count),
                  "alias_table: counts must be finite and at least 0, but ", "class ", c, " has the count ",
                  counts[c], ".");
      log_probs[c] = count > 0 ? power * std::log(count) : -kInfinity;
    }
  });
  const int64_t heaviest = std::max_element(log_probs, log_probs + num_classes) - log_probs;
  const double largest = log_probs[heaviest];
  TORCH_CHECK(largest != kInfinity, "alias_table: power ", power, " is too large.");
  TORCH_CHECK(largest != -kInfinity,
              "alias_table: all counts are 0. Give a class a count, or pass smoothing > 0.");

  const Buffer<double> shares(num_classes);
  at::parallel_for(0, num_classes, kClassGrain, [&](int64_t begin, int64_t end) {
    for (int64_t c = begin; c < end; ++c) {
      const double relative = log_probs[c] - largest;
      log_probs[c] = relative < kLogSmallestProb ? -kInfinity : relative;
      shares[c] = std::exp(log_probs[c]);
    }
  });
  long double sum = 0;
  for (int64_t c = 0; c < num_classes; ++c) {
    sum += shares[c];
  }
  const auto total = static_cast<double>(sum);
  const double log_total = std::log(total);
  const double scale = static_cast<double>(num_classes) / total;
  for (int64_t c = 0; c < num_classes; ++c) {
    log_probs[c] -= log_total;
    shares[c] *= scale;
  }
  fill_buckets(shares.get(), num_classes, heaviest, table);
}

}  // namespace sampled::cpu
