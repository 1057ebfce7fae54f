// The forward pass of every sampled loss, in the order of its launches.
#pragma once

#include "backends/cuda/pairs.h"
#include "core/rules/rules.h"

namespace sampled::cuda {

/// Checks the samples and then the targets, which are its items. A failed assert ends all later work on the
/// device, so no other kernel checks again.
template <typename T>
struct CheckPairs {
  static constexpr Owner kOwner = Owner::kThread;
  Pairs<T> pairs;
  int64_t num_slots;
  int64_t* slots;         // Gets a copy of the samples.
  const T* sample_log_q;  // Either may be null.
  const T* target_log_q;

  C10_DEVICE void operator()(int64_t i) const {
    if (i < num_slots) {
      const int64_t c = pairs.samples[i];
      slots[i] = c;
      SAMPLED_KERNEL_CHECK(c >= -1 && c < pairs.num_classes, "samples holds a class that is out of range.");
      SAMPLED_KERNEL_CHECK(c < 0 || sample_log_q == nullptr || sample_log_q[i] != -INFINITY,
                           "sample_log_q is -inf for a class that was drawn. Mark an empty slot with -1.");
    } else if (const int64_t c = pairs.target[i - num_slots]; c != pairs.ignore_index) {
      SAMPLED_KERNEL_CHECK(c >= 0 && c < pairs.num_classes, "target holds a class that is out of range.");
      SAMPLED_KERNEL_CHECK(
          target_log_q == nullptr || target_log_q[i - num_slots] != -INFINITY,
          "a target has probability 0 under the sampler. Give it a count, or pass smoothing > 0.");
    }
  }
};

/// Fills the inverse norms, whose elements are the items.
template <typename T>
struct NormalizePairs {
  static constexpr Owner kOwner = Owner::kWarp;
  Pairs<T> pairs;

  template <typename Warp>
  C10_DEVICE void operator()(int64_t i, const Warp& warp) const {
    if (const int64_t c = pairs.class_at(i / pairs.columns(), i % pairs.columns()); c >= 0) {
      const T factor = pairs.inverse_norm(c, warp);
      warp.once([&] { pairs.inverse_norms[i] = factor; });
    }
  }
};

/// Writes the score of each pair in the place of its coefficient. The items are [rows, columns].
template <typename T>
struct ScorePairs {
  static constexpr Owner kOwner = Owner::kWarp;
  Pairs<T> pairs;

  template <typename Warp>
  C10_DEVICE void operator()(int64_t i, const Warp& warp) const {
    const int64_t row = i / pairs.columns();
    const int64_t column = i % pairs.columns();
    const int64_t c = pairs.class_at(row, column);
    T score = -INFINITY;
    if (c >= 0 && pairs.counts(row)) {
      score = dot(pairs.input, row, pairs.weight, c, warp) * (pairs.cosine ? pairs.inverse_norms[i] : 1) +
              pairs.bias_of(c);
    }
    warp.once([&] { pairs.coefficients_of(row)[column] = score; });
  }
};

/// Takes a row from its scores to its loss and its coefficients, in place. The items are the rows.
template <typename T>
struct ApplyRule {
  static constexpr Owner kOwner = Owner::kWarp;
  static constexpr T kHidden = -INFINITY;
  Pairs<T> pairs;
  losses::Rule rule;
  double softcap;
  const T* sample_log_q;  // Each of these five may be null.
  const T* target_log_q;
  const T* log_z;
  const T* target_weight;
  const T* spread;
  const int64_t* exclude;  // [rows, num_excluded], each row rising.
  int64_t num_excluded;
  bool remove_hits;
  T* scratch;  // [rows, num_targets, 2]: the shift and the scale of the samples' terms.
  T* losses;   // [rows]
  T* counted;  // [rows]: 1 if the row counts, or 0.

  template <typename Warp>
  C10_DEVICE void operator()(int64_t row, const Warp& warp) const {
    T* values = pairs.coefficients_of(row);
    const int64_t count = pairs.counted_targets(row);
    const int64_t size = count > 0 ? pairs.num_samples : 0;
    warp.for_each(
        size, [&](int64_t k) { values[k] = is_excluded(row, pairs.class_at(row, k)) ? kHidden : values[k]; });
    const int64_t smoothed = spread == nullptr ? 0 : size;
    const T mass = sum_over<T>(warp, smoothed, [&](int64_t k) { return spread_at(row, k); });
    T loss = -sum_over<T>(warp, smoothed, [&](int64_t k) {
      return values[k] == kHidden ? 0 : spread_at(row, k) * score(row, k).value;
    });
    losses::with_rule(rule, [&](const auto& own) {
      for (int64_t t = 0; count > 0 && t < pairs.num_targets; ++t) {
        loss += finish_target(own, row, t, mass, 1 / static_cast<T>(count), warp);
      }
      warp.for_each(pairs.width, [&](int64_t column) {
        if (count == 0 || column >= size + pairs.num_targets) {
          values[column] = 0;
        } else if (column < size) {
          values[column] = sample_coefficient(own, row, column);
        }
      });
    });
    warp.once([&] {
      losses[row] = loss;
      counted[row] = count > 0 ? 1 : 0;
    });
  }

  C10_DEVICE bool is_excluded(int64_t row, int64_t c) const {
    const int64_t* own = exclude + row * num_excluded;
    int64_t low = 0;
    for (int64_t high = num_excluded; low < high;) {
      const int64_t middle = (low + high) / 2;
      if (own[middle] < c) {
        low = middle + 1;
      } else {
        high = middle;
      }
    }
    return low < num_excluded && own[low] == c;
  }

  C10_DEVICE static T read(const T* values, int64_t i, T otherwise = 0) {
    return values == nullptr ? otherwise : values[i];
  }
  C10_DEVICE int64_t slot(int64_t row, int64_t k) const {
    return pairs.grouping.group_of(row) * pairs.num_samples + k;
  }

  C10_DEVICE Sloped<T> score(int64_t row, int64_t column) const {
    const T value = pairs.coefficients_of(row)[column];
    return softcap > 0 ? soft_capped(value, softcap) : Sloped<T>{value, 1};
  }

  C10_DEVICE T spread_at(int64_t row, int64_t k) const {
    return pairs.coefficients_of(row)[k] == kHidden ? 0 : read(spread, slot(row, k));
  }

  /// The logit of sample k, as the target class c sees it.
  C10_DEVICE T logit_against(int64_t row, int64_t k, int64_t c) const {
    const bool hidden =
        pairs.coefficients_of(row)[k] == kHidden || (remove_hits && pairs.class_at(row, k) == c);
    return hidden ? kHidden : score(row, k).value - (read(sample_log_q, slot(row, k)) + read(log_z, row));
  }

  /// Replaces a target's score with its coefficient, fills its scratch and returns its share of the loss.
  template <typename Rule, typename Warp>
  C10_DEVICE T finish_target(const Rule& own, int64_t row, int64_t t, T mass, T share,
                             const Warp& warp) const {
    const int64_t size = pairs.num_samples;
    const int64_t c = pairs.class_at(row, size + t);
    const int64_t at = row * pairs.num_targets + t;
    T* place = pairs.coefficients_of(row) + size + t;
    if (c < 0) {
      warp.once([&] { *place = 0; });
      return 0;
    }
    const Sloped<T> capped = score(row, size + t);
    const T logit = capped.value - (read(target_log_q, at) + read(log_z, row));
    const T largest =
        largest_over<T>(warp, size, kHidden, [&](int64_t k) { return logit_against(row, k, c); });
    SAMPLED_KERNEL_CHECK(!Rule::kNeedsSamples || largest != kHidden || !std::isfinite(logit),
                         "a row has no sample to estimate log Z from.");
    const T shift = own.shift(largest, logit);
    const T sum =
        sum_over<T>(warp, size, [&](int64_t k) { return own.term(logit_against(row, k, c), shift).value; });
    const losses::TargetLoss<T> part =
        own.finish(losses::Target<T>{logit, read(target_weight, at, 1), shift, sum, mass});
    warp.once([&] {
      *place = part.slope * capped.slope * share;
      scratch[2 * at] = shift;
      scratch[2 * at + 1] = part.sample_scale * share;
    });
    return part.loss * share;
  }

  template <typename Rule>
  C10_DEVICE T sample_coefficient(const Rule& own, int64_t row, int64_t k) const {
    T sum = -spread_at(row, k);
    for (int64_t t = 0; t < pairs.num_targets; ++t) {
      if (const int64_t c = pairs.class_at(row, pairs.num_samples + t); c >= 0) {
        const T* saved = scratch + 2 * (row * pairs.num_targets + t);
        sum += saved[1] * own.term(logit_against(row, k, c), saved[0]).slope;
      }
    }
    return sum * score(row, k).slope;
  }
};

/// The gradient of each row's loss by its input. The items are its quads.
template <typename T>
struct InputGradient {
  static constexpr Owner kOwner = Owner::kThread;
  Pairs<T> pairs;
  Table<T> gradient;

  C10_DEVICE void operator()(int64_t i) const {
    const int64_t row = i / gradient.quads();
    const int64_t q = i % gradient.quads();
    const int64_t columns = pairs.counts(row) ? pairs.columns() : 0;
    const int64_t* samples = pairs.samples_of(row);
    Quad<T> sum{};
    for (int64_t column = 0; column < columns; ++column) {
      if (const int64_t c = column < pairs.num_samples ? samples[column] : pairs.class_at(row, column);
          c >= 0) {
        const T factor = pairs.cosine ? pairs.inverse_norms[row * columns + column] : 1;
        sum = sum + pairs.weight.quad(c, q) * (pairs.coefficients_of(row)[column] * factor);
      }
    }
    gradient.set_quad(row, q, sum);
  }
};

/// Reduces the loss. The items are the loss and then the weight of each row.
template <typename T>
struct TakeMean {
  static constexpr Owner kOwner = Owner::kThread;
  const T* totals;  // Of the losses and of `counted`.
  bool divides;     // Otherwise it takes the sum.
  const T* counted;
  T* loss;
  T* row_weights;

  C10_DEVICE void operator()(int64_t i) const {
    const T count = divides && totals[1] > 0 ? totals[1] : 1;
    if (i == 0) {
      *loss = totals[0] / count;
    } else {
      row_weights[i - 1] = counted[i - 1] / count;
    }
  }
};

}  // namespace sampled::cuda
