// The forward pass of every sampled loss. It also forms the input's gradient, while the gathered rows are
// still in cache, so that the backward pass never reads the table again.
#include "backends/cpu/kernels/pairs.h"
#include "backends/cpu/kernels/panels.h"
#include "backends/cpu/kernels/row_loss.h"
#include "backends/cpu/sample_order.h"

namespace sampled::cpu::CPU_CAPABILITY {
namespace {

/// A group's samples without the empty slots at their end, which then cost nothing.
template <typename T>
Columns<T> used_slots(const LossProblem<T>& problem, int64_t group) {
  std::span samples(problem.samples_of(group), problem.num_samples);
  while (!samples.empty() && samples.back() < 0) {
    samples = samples.first(samples.size() - 1);
  }
  const auto own = [&](const T* all) { return all == nullptr ? nullptr : all + group * problem.num_samples; };
  return {samples, own(problem.sample_log_q), own(problem.objective.spread)};
}

template <typename T, typename Add>
void list_targets(const LossProblem<T>& problem, int64_t row, const Add& add) {
  for (const int64_t c : problem.targets_of(row)) {
    if (c != problem.ignore_index) {
      add(c);
    }
  }
}

/// Small groups: each row takes dot products with rows of the table where they lie.
template <typename T>
class RowStreamer {
 public:
  RowStreamer(const LossProblem<T>& problem, const Classes<T>& classes)
      : problem_(problem), loss_(problem), pairs_(classes, problem.num_samples + problem.num_targets) {}

  void operator()(int64_t begin, int64_t end) {
    rows_.clear();
    pairs_.plan((end - begin) * (problem_.num_samples + problem_.num_targets), [&](const auto& add) {
      for (int64_t row = begin; row < end; ++row) {
        if (const int64_t targets = problem_.counted_targets(row); targets > 0) {
          const int64_t group = problem_.grouping.group_of(row);
          int64_t samples = 0;
          for (const int64_t c : used_slots(problem_, group).classes) {
            if (c >= 0) {
              add(c);
              ++samples;
            }
          }
          list_targets(problem_, row, add);
          rows_.push_back({row, group, samples, targets});
        }
      }
    });
    for (const Row& row : rows_) {
      stream(row);
    }
  }

 private:
  struct Row {
    int64_t index;
    int64_t group;
    int64_t samples;  // Without empty slots.
    int64_t targets;  // Without ignored ones.
  };

  void stream(const Row& row) {
    const int64_t features = problem_.features();
    const Columns<T> columns = used_slots(problem_, row.group);
    const std::span samples = columns.classes;
    const T offset = loss_.offset(row.index);
    T* logits = problem_.coefficients_of(row.index);
    const int64_t upcoming = std::min(row.index + 2, problem_.rows - 1);
    prefetch_bytes(problem_.input_of(upcoming), features * sizeof(T));
    prefetch_bytes(problem_.coefficients_of(upcoming), std::min<int64_t>(problem_.width * sizeof(T), 1024));

    pairs_.score(problem_.input_of(row.index), row.samples + row.targets);
    const T* score = pairs_.scores();
    for (int64_t k = 0; k < std::ssize(samples); ++k) {
      const T log_q = columns.log_q == nullptr ? 0 : columns.log_q[k];
      logits[k] = samples[k] < 0 ? -kInfinity<T> : *score++ + (offset - log_q);
    }
    loss_.finish(row.index, columns, row.targets, score, pairs_.terms() + row.samples);

    if (T* gradient = problem_.input_gradient; gradient != nullptr) {
      Term<T>* term = pairs_.terms();
      for (int64_t k = 0; k < std::ssize(samples); ++k) {
        if (samples[k] >= 0) {
          (term++)->weight *= logits[k];
        }
      }
      weighted_sum(pairs_.terms(), row.samples + row.targets, gradient + row.index * features, features,
                   Lookahead<1>{{gradient + upcoming * features}, sizeof(Vec<T>)});
    }
  }

  const LossProblem<T>& problem_;
  RowLoss<T> loss_;
  PairScorer<T> pairs_;
  std::vector<Row> rows_;
};

/// Large groups: the samples are gathered once, and blocks of rows multiply with them.
template <typename T>
class GroupMultiplier {
 public:
  GroupMultiplier(const LossProblem<T>& problem, const Classes<T>& classes)
      : problem_(problem), classes_(classes) {}

  void operator()(int64_t group) {
    const std::vector rows = problem_.rows_of(group);
    if (rows.empty()) {
      return;
    }
    const Columns<T> slots = used_slots(problem_, group);
    order_.merge_repeats(slots.classes);
    columns_ = {order_.classes(), reordered(slots.log_q, log_q_), reordered(slots.spread, spread_)};
    int64_t* listed = problem_.slots + group * problem_.num_samples;
    std::fill(std::ranges::copy(order_.distinct(), listed).out, listed + problem_.num_samples, -1);
    panel_.gather(classes_, order_.distinct(), /*summed=*/problem_.input_gradient != nullptr);
    panel_.repeat(order_.originals());
    if (problem_.bfloat16_products) {
      panel_.use_bfloat16();
    }
    for (int64_t k = 0; k < std::ssize(log_q_); ++k) {
      panel_.offset(k) -= log_q_[k];
    }
    for_each_block(
        std::ssize(rows), 2 * std::ssize(slots.classes) * classes_.features(),
        [&](int64_t begin, int64_t end) { multiply_block(std::span(rows).subspan(begin, end - begin)); });
  }

 private:
  /// A value for each slot, as one for each column.
  const T* reordered(const T* values, std::vector<T>& result) const {
    if (values == nullptr) {
      return nullptr;
    }
    result.resize(order_.classes().size());
    for (int64_t k = 0; k < std::ssize(result); ++k) {
      result[k] = values[order_.slot(k)];
    }
    return result.data();
  }

  void multiply_block(std::span<const int64_t> rows) const {
    const int64_t size = std::ssize(rows);
    const int64_t features = classes_.features();
    const auto gradient_of = [&](int64_t i) { return problem_.input_gradient + rows[i] * features; };
    const RowPointers<T> coefficients(size, [&](int64_t i) { return problem_.coefficients_of(rows[i]); });
    panel_.multiply_inputs({size, [&](int64_t i) { return problem_.input_of(rows[i]); }}, coefficients);

    RowLoss<T> loss(problem_);
    PairScorer<T> targets(classes_, problem_.num_targets);
    targets.plan(size * problem_.num_targets, [&](const auto& add) {
      for (const int64_t row : rows) {
        list_targets(problem_, row, add);
      }
    });
    for (int64_t i = 0; i < size; ++i) {
      const int64_t count = problem_.counted_targets(rows[i]);
      targets.score(problem_.input_of(rows[i]), count);
      panel_.finish_scores(coefficients[i], loss.offset(rows[i]));
      loss.finish(rows[i], columns_, count, targets.scores(), targets.terms());
      panel_.merge_repeats(coefficients[i]);
      if (problem_.input_gradient != nullptr) {
        weighted_sum(targets.terms(), count, gradient_of(i), features,
                     Lookahead<1>{{gradient_of(std::min(i + 2, size - 1))}, sizeof(Vec<T>)});
      }
    }
    if (problem_.input_gradient != nullptr) {
      panel_.add_weighted(coefficients, {size, gradient_of});
    }
  }

  const LossProblem<T>& problem_;
  const Classes<T>& classes_;
  SampleOrder order_;
  std::vector<T> log_q_;
  std::vector<T> spread_;
  Columns<T> columns_;
  ClassPanel<T> panel_;
};

template <typename T>
void clear_ignored_rows(const LossProblem<T>& problem) {
  for (int64_t row = 0; row < problem.rows; ++row) {
    if (problem.counted_targets(row) == 0) {
      problem.losses[row] = 0;
      std::fill_n(problem.coefficients_of(row), problem.width, T(0));
      if (problem.input_gradient != nullptr) {
        std::fill_n(problem.input_gradient + row * problem.features(), problem.features(), T(0));
      }
    }
  }
}

}  // namespace

template <typename T>
void loss_forward(const LossProblem<T>& problem) {
  if (problem.rows == 0) {
    return;
  }
  clear_ignored_rows(problem);
  const Classes<T> classes(problem);
  const int64_t row_work = (problem.num_samples + problem.num_targets) * problem.features();
  if (problem.grouping.multiplies()) {
    const int64_t groups = problem.grouping.groups;
    for_each_group(groups, 2 * row_work * (problem.rows / groups),
                   [&] { return GroupMultiplier<T>(problem, classes); });
  } else {
    parallel_tasks(problem.rows, grain_for(2 * row_work), [&] { return RowStreamer<T>(problem, classes); });
  }
}

template void loss_forward(const LossProblem<float>&);
template void loss_forward(const LossProblem<double>&);

}  // namespace sampled::cpu::CPU_CAPABILITY
