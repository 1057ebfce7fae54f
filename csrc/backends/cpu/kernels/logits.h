// Operations on a row of logits, which -infinity pads to whole vectors.
#pragma once

#include "backends/cpu/kernels/vectors.h"
#include "core/scores.h"

namespace sampled::cpu::CPU_CAPABILITY {

template <typename T>
int64_t pad_logits(T* logits, int64_t size) {
  for (; size % kLanes<T> != 0; ++size) {
    logits[size] = -kInfinity<T>;
  }
  return size;
}

/// The largest of the logits and `floor`, or NaN if one of them is.
template <typename T>
T largest_logit(const T* logits, int64_t size, T floor = -kInfinity<T>) {
  const auto larger = [](const Vec<T>& a, const Vec<T>& b) { return at::vec::maximum(a, b); };
  Vec<T> even(floor);
  Vec<T> odd(floor);
  for (int64_t i = 0; i < size; i += 2 * kLanes<T>) {
    even = larger(even, Vec<T>::loadu(logits + i));
    odd = larger(odd, Vec<T>::loadu(logits + std::min(i + kLanes<T>, size - kLanes<T>)));
  }
  return at::vec::vec_reduce_all<T>(larger, larger(even, odd));
}

/// Replaces each logit with the slope of its term under `rule`, and returns the sum of the terms.
template <typename Rule, typename T>
T sum_terms(const Rule& rule, T* logits, int64_t size, T shift) {
  Vec<T> sum(0);
  for (int64_t i = 0; i < size; i += kLanes<T>) {
    const Sloped<Vec<T>> term = rule.term(Vec<T>::loadu(logits + i), Vec<T>(shift));
    term.slope.store(logits + i);
    sum = sum + term.value;
  }
  return sum_lanes(sum);
}

/// Applies soft_capped in place, and writes its slopes unless `slopes` is null.
template <typename T>
C10_NOINLINE void cap_scores(T* scores, int64_t size, double softcap, T* slopes = nullptr) {
  for (int64_t i = 0; i < size; i += kLanes<T>) {
    const Sloped<Vec<T>> capped = soft_capped(Vec<T>::loadu(scores + i), softcap);
    capped.value.store(scores + i);
    if (slopes != nullptr) {
      capped.slope.store(slopes + i);
    }
  }
}

/// The sums that label smoothing takes over a row's classes: of u, and of u times the score.
template <typename T>
struct Smoothing {
  T spread = 0;
  T pull = 0;

  /// Adds `size` scores with their u. Unless `kept` is null, it gets u, or 0 for a class that is left out.
  C10_NOINLINE void add(const T* scores, const T* u, int64_t size, T* kept = nullptr) {
    const Vec<T> zero(0);
    Vec<T> spreads = zero;
    Vec<T> pulls = zero;
    for_each_vector<T>(size, [&](int64_t i, int64_t n) {
      const Vec<T> score = Vec<T>::loadu(scores + i);
      const Vec<T> hidden = score == Vec<T>(-kInfinity<T>);
      const Vec<T> own = Vec<T>::blendv(load(u + i, n), zero, hidden);
      spreads = spreads + own;
      pulls = pulls + Vec<T>::blendv(own * score, zero, hidden);
      if (kept != nullptr) {
        own.store(kept + i);
      }
    });
    spread += sum_lanes(spreads);
    pull += sum_lanes(pulls);
  }
};

}  // namespace sampled::cpu::CPU_CAPABILITY
