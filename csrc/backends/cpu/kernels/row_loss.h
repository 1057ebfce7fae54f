// Applies a loss's rule to one row.
#pragma once

#include <bitset>

#include "backends/cpu/kernels/logits.h"
#include "backends/cpu/loss_kernels.h"
#include "core/checks.h"

namespace sampled::cpu::CPU_CAPABILITY {

/// The samples behind a row's first coefficients. Their arrays may be null.
template <typename T>
struct Columns {
  std::span<const int64_t> classes;
  const T* log_q = nullptr;
  const T* spread = nullptr;
};

/// Takes a row from the logits of its samples to its loss and its coefficients. One object serves one thread.
template <typename T>
class RowLoss {
 public:
  explicit RowLoss(const LossProblem<T>& problem)
      : problem_(problem),
        adjusts_(problem.softcap > 0 || problem.objective.spread != nullptr),
        copies_(problem.num_targets > 1 ? 2 * problem.width : 0),
        cap_slopes_(problem.softcap > 0 ? problem.width : 0),
        spreads_(problem.objective.spread != nullptr ? problem.width : 0),
        target_coefficients_(problem.num_targets) {}

  /// What the row adds to every logit.
  T offset(int64_t row) const { return problem_.log_z == nullptr ? 0 : -problem_.log_z[row]; }

  /// The row's coefficients hold the logits of `columns`, before any cap. `scores` and `terms` are those of
  /// its `count` counted targets; each term becomes that target's share of the input's gradient.
  void finish(int64_t row, const Columns<T>& columns, int64_t count, const T* scores, Term<T>* terms) {
    T* logits = problem_.coefficients_of(row);
    const int64_t padded = pad_logits(logits, std::ssize(columns.classes));
    drop_excluded(row, columns.classes, logits);
    const Smoothing<T> smoothing = adjusts_ ? adjust_logits(row, columns, logits, padded) : Smoothing<T>();
    const T share = count > 1 ? T(1) / static_cast<T>(count) : T(1);
    // A rule works in place, so several targets each need a copy of the logits.
    T* work = count > 1 ? copies_.get() : logits;
    T* original = count > 1 ? work + problem_.width : nullptr;
    if (count > 1) {
      std::copy_n(logits, padded, original);
      std::fill_n(logits, padded, T(0));
    }

    T loss = -smoothing.pull;
    for (int64_t t = 0; t < problem_.num_targets; ++t) {
      const int64_t at = row * problem_.num_targets + t;
      const int64_t c = problem_.target[at];
      if (c == problem_.ignore_index) {
        target_coefficients_[t] = 0;
        continue;
      }
      if (count > 1) {
        std::copy_n(original, padded, work);
      }
      for (size_t k = 0; k < (problem_.remove_hits ? columns.classes.size() : 0); ++k) {
        work[k] = columns.classes[k] == c ? -kInfinity<T> : work[k];
      }
      const T score = *scores++;
      const Sloped<T> own = problem_.softcap > 0 ? soft_capped(score, problem_.softcap) : Sloped<T>{score, 1};
      const T log_q = problem_.target_log_q == nullptr ? 0 : problem_.target_log_q[at];
      const losses::TargetLoss<T> part = apply_rule(row,
                                                    {.logit = own.value + (offset(row) - log_q),
                                                     .weight = problem_.objective.weight_of(at),
                                                     .spread = smoothing.spread},
                                                    work, padded);
      if (count > 1) {
        add_scaled(work, part.sample_scale * share, logits, padded);
      } else if (part.sample_scale != 1) {
        scale(logits, part.sample_scale, logits, padded);
      }
      loss += part.loss * share;
      target_coefficients_[t] = part.slope * own.slope * share;
      (terms++)->weight *= target_coefficients_[t];
    }

    if (adjusts_) {
      adjust_coefficients(logits, padded);
    }
    problem_.losses[row] = loss;
    std::fill(logits + padded, logits + problem_.width, T(0));
    for (int64_t t = 0; t < problem_.num_targets; ++t) {
      logits[problem_.num_samples + t] = target_coefficients_[t];
    }
  }

 private:
  /// Replaces the logits with the slopes of their terms.
  losses::TargetLoss<T> apply_rule(int64_t row, losses::Target<T> target, T* logits, int64_t padded) const {
    const T largest = largest_logit(logits, padded);
    losses::TargetLoss<T> result{};
    losses::with_rule(problem_.objective.rule, [&](const auto& rule) {
      if (rule.kNeedsSamples && largest == -kInfinity<T> && std::isfinite(target.logit)) {
        kRowWithoutSamples.refuse(rule.kName, row);
      }
      target.shift = rule.shift(largest, target.logit);
      target.sum = sum_terms(rule, logits, padded, target.shift);
      result = rule.finish(target);
    });
    return result;
  }

  void drop_excluded(int64_t row, std::span<const int64_t> samples, T* logits) const {
    const std::span excluded = problem_.excluded(row, 0, problem_.weight.rows);
    if (excluded.empty()) {
      return;
    }
    // Nearly every sample is cleared by its low bits, without a search.
    std::bitset<8192> suspects;
    for (const int64_t c : excluded) {
      suspects[c % suspects.size()] = true;
    }
    for (int64_t k = 0; k < std::ssize(samples); ++k) {
      if (suspects[samples[k] % suspects.size()] && std::ranges::binary_search(excluded, samples[k])) {
        logits[k] = -kInfinity<T>;
      }
    }
  }

  /// A cap and smoothing act on scores, so the logits go back to those for the time.
  C10_NOINLINE Smoothing<T> adjust_logits(int64_t row, const Columns<T>& columns, T* logits,
                                          int64_t padded) const {
    const int64_t size = std::ssize(columns.classes);
    const auto add_log_q = [&](T sign) {
      for_each_vector<T>(size, [&](int64_t i, int64_t n) {
        const Vec<T> value = Vec<T>::loadu(logits + i);
        const Vec<T> log_q = columns.log_q == nullptr ? Vec<T>(0) : load(columns.log_q + i, n);
        const Vec<T> moved = at::vec::fmadd(log_q - Vec<T>(offset(row)), Vec<T>(sign), value);
        Vec<T>::blendv(moved, value, value == Vec<T>(-kInfinity<T>)).store(logits + i);
      });
    };
    Smoothing<T> smoothing;
    add_log_q(1);
    if (problem_.softcap > 0) {
      cap_scores(logits, padded, problem_.softcap, cap_slopes_.get());
    }
    if (problem_.objective.spread != nullptr) {
      smoothing.add(logits, columns.spread, size, spreads_.get());
    }
    add_log_q(-1);
    return smoothing;
  }

  C10_NOINLINE void adjust_coefficients(T* coefficients, int64_t padded) const {
    if (problem_.objective.spread != nullptr) {
      add_scaled(spreads_.get(), T(-1), coefficients, padded);
    }
    for (int64_t k = 0; k < (problem_.softcap > 0 ? padded : 0); ++k) {
      coefficients[k] *= cap_slopes_[k];
    }
  }

  const LossProblem<T>& problem_;
  bool adjusts_;
  Buffer<T> copies_;
  Buffer<T> cap_slopes_;
  Buffer<T> spreads_;
  Buffer<T> target_coefficients_;
};

}  // namespace sampled::cpu::CPU_CAPABILITY
