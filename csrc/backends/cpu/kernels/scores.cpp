// The scores of samples, and the input's gradient from theirs.
#include "backends/cpu/kernels/pairs.h"
#include "backends/cpu/kernels/panels.h"
#include "backends/cpu/loss_kernels.h"

namespace sampled::cpu::CPU_CAPABILITY {
namespace {

template <typename T>
std::span<const int64_t> slots_of(const SampledBatch<T>& batch, int64_t row) {
  return {batch.samples_of(batch.grouping.group_of(row)), size_t(batch.num_samples)};
}

/// Calls visit(panel, its slots, their first column, first row, rows) for blocks of the rows of groups that
/// multiply.
template <typename T, typename Visit>
void for_each_panel(const SampledBatch<T>& batch, bool summed, const Visit& visit) {
  const Classes<T> classes(batch);
  const int64_t work = batch.num_samples * batch.features();
  for_each_group(batch.grouping.groups, work * (batch.rows / batch.grouping.groups), [&] {
    return [&, panel = ClassPanel<T>()](int64_t group) mutable {
      const int64_t first = batch.grouping.first_row(group);
      const int64_t tile = panel_slots<T>(batch.num_samples, batch.features());
      for (int64_t column = 0; column < batch.num_samples; column += tile) {
        const std::span slots =
            slots_of(batch, first).subspan(column, std::min(tile, batch.num_samples - column));
        panel.gather(classes, slots, summed, /*multiplied=*/!summed);
        for_each_block(batch.grouping.first_row(group + 1) - first, work, [&](int64_t begin, int64_t end) {
          visit(panel, slots, column, first + begin, end - begin);
        });
      }
    };
  });
}

/// Calls visit(pairs, row, the number of its slots that are not empty), having scored those.
template <typename T, typename Visit>
void for_each_scored_row(const SampledBatch<T>& batch, const Visit& visit) {
  const Classes<T> classes(batch);
  parallel_tasks(batch.rows, grain_for(batch.num_samples * batch.features()), [&] {
    return [&, pairs = PairScorer<T>(classes, batch.num_samples)](int64_t begin, int64_t end) mutable {
      pairs.plan((end - begin) * batch.num_samples, [&](const auto& add) {
        for (int64_t row = begin; row < end; ++row) {
          for (const int64_t c : slots_of(batch, row)) {
            if (c >= 0) {
              add(c);
            }
          }
        }
      });
      for (int64_t row = begin; row < end; ++row) {
        const int64_t count = batch.num_samples - std::ranges::count(slots_of(batch, row), -1);
        pairs.score(batch.input_of(row), count);
        visit(pairs, row, count);
      }
    };
  });
}

}  // namespace

template <typename T>
void score_samples(const SampledBatch<T>& batch) {
  if (!batch.grouping.multiplies()) {
    for_each_scored_row(batch, [&](const PairScorer<T>& pairs, int64_t row, int64_t /*count*/) {
      std::ranges::transform(
          slots_of(batch, row), batch.coefficients_of(row),
          [score = pairs.scores()](int64_t c) mutable { return c < 0 ? -kInfinity<T> : *score++; });
    });
    return;
  }
  for_each_panel(batch, /*summed=*/false,
                 [&](const ClassPanel<T>& panel, std::span<const int64_t> slots, int64_t column,
                     int64_t first, int64_t size) {
                   const RowPointers<T> scores(
                       size, [&](int64_t i) { return batch.coefficients_of(first + i) + column; });
                   panel.multiply_inputs(batch, [&](int64_t i) { return first + i; }, scores);
                   const bool has_empty = std::ranges::count(slots, -1) > 0;
                   for (int64_t i = 0; i < size; ++i) {
                     panel.finish_scores(scores[i]);
                     for (int64_t k = 0; has_empty && k < std::ssize(slots); ++k) {
                       scores[i][k] = slots[k] < 0
                                          ? -kInfinity<T>
                                          : scores[i][k];  // An input that is not finite leaves NaN there.
                     }
                   }
                 });
}

template <typename T>
void sum_samples(const SampledBatch<T>& batch, T* sums) {
  const int64_t features = batch.features();
  if (!batch.grouping.multiplies()) {
    // The rows come from memory, and scoring them on the way costs nothing more.
    for_each_scored_row(batch, [&](const PairScorer<T>& pairs, int64_t row, int64_t count) {
      Term<T>* term = pairs.terms();
      const T* coefficient = batch.coefficients_of(row);
      for (const int64_t c : slots_of(batch, row)) {
        if (c >= 0) {
          (term++)->weight *= *coefficient;
        }
        ++coefficient;
      }
      weighted_sum(pairs.terms(), count, sums + row * features, features);
    });
    return;
  }
  std::fill_n(sums, batch.rows * features, T(0));
  for_each_panel(batch, /*summed=*/true,
                 [&](const ClassPanel<T>& panel, std::span<const int64_t> slots, int64_t column,
                     int64_t first, int64_t size) {
                   // An empty slot's vector is 0, but its coefficient may be NaN.
                   const Buffer<T> kept(size * std::ssize(slots));
                   const RowPointers<T> coefficients(size, [&](int64_t i) {
                     T* row = kept.get() + i * std::ssize(slots);
                     std::transform(slots.begin(), slots.end(), batch.coefficients_of(first + i) + column,
                                    row, [](int64_t c, T coefficient) { return c < 0 ? T(0) : coefficient; });
                     return row;
                   });
                   panel.add_weighted(coefficients,
                                      {size, [&](int64_t i) { return sums + (first + i) * features; }});
                 });
}

template void score_samples(const SampledBatch<float>&);
template void score_samples(const SampledBatch<double>&);
template void sum_samples(const SampledBatch<float>&, float*);
template void sum_samples(const SampledBatch<double>&, double*);

}  // namespace sampled::cpu::CPU_CAPABILITY
