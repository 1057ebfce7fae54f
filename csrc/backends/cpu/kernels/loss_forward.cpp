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
    const std::span distinct = order_.distinct();
    const int64_t size = std::ssize(distinct);
    const int64_t tile = panel_slots<T>(size, classes_.features());
    const bool summed = problem_.input_gradient != nullptr;
    const auto each_block = [&](const auto& visit) {
      for_each_block(std::ssize(rows), 2 * std::ssize(slots.classes) * classes_.features(),
                     [&](int64_t begin, int64_t end) { visit(std::span(rows).subspan(begin, end - begin)); });
    };
    const auto gather = [&](int64_t first, bool is_summed, bool multiplied) {
      panel_.gather(classes_, distinct.subspan(first, std::min(tile, size - first)), is_summed, multiplied);
    };
    // A draw of one tile serves both products while a block's scores are in cache.
    const int64_t last = std::max<int64_t>(size - 1, 0) / tile * tile;
    offsets_.clear();
    for (int64_t first = 0; first <= last; first += tile) {
      gather(first, summed && last == 0, /*multiplied=*/true);
      offsets_.insert(offsets_.end(), panel_.biases().begin(), panel_.biases().end());
      if (first == last) {
        finish_offsets();
      }
      each_block([&](std::span<const int64_t> block) {
        panel_.multiply_inputs(problem_, [&](int64_t i) { return block[i]; }, coefficients_of(block, first));
        if (first == last) {
          apply_rule(block);
        }
        if (summed && last == 0) {
          panel_.add_weighted(coefficients_of(block, 0), gradients_of(block));
        }
      });
    }
    for (int64_t first = 0; summed && last > 0 && first <= last; first += tile) {
      gather(first, /*is_summed=*/true, /*multiplied=*/false);
      each_block([&](std::span<const int64_t> block) {
        panel_.add_weighted(coefficients_of(block, first), gradients_of(block));
      });
    }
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

  /// Turns the biases of the distinct classes into what each column adds to its product.
  void finish_offsets() {
    for (const uint32_t original : order_.originals()) {
      offsets_.push_back(offsets_[original]);
    }
    for (int64_t k = 0; k < std::ssize(log_q_); ++k) {
      offsets_[k] -= log_q_[k];
    }
  }

  RowPointers<T> coefficients_of(std::span<const int64_t> rows, int64_t column) const {
    return {std::ssize(rows), [&](int64_t i) { return problem_.coefficients_of(rows[i]) + column; }};
  }

  RowPointers<T> gradients_of(std::span<const int64_t> rows) const {
    return {std::ssize(rows),
            [&](int64_t i) { return problem_.input_gradient + rows[i] * classes_.features(); }};
  }

  /// Turns the rows' products into their coefficients, and starts their gradients with the targets' share.
  /// The repeats of a class share its product.
  void apply_rule(std::span<const int64_t> rows) const {
    const int64_t size = std::ssize(rows);
    const int64_t features = classes_.features();
    const auto gradient_of = [&](int64_t i) { return problem_.input_gradient + rows[i] * features; };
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
      T* values = problem_.coefficients_of(rows[i]);
      T* const repeats = values + order_.distinct().size();
      std::ranges::transform(order_.originals(), repeats,
                             [&](uint32_t original) { return values[original]; });
      for_each_vector<T>(std::ssize(offsets_),
                         [&, shift = Vec<T>(loss.offset(rows[i]))](int64_t k, int64_t n) {
                           store(load(values + k, n) + (load(&offsets_[k], n) + shift), values + k, n);
                         });
      loss.finish(rows[i], columns_, count, targets.scores(), targets.terms());
      for (T* repeat = repeats; const uint32_t original : order_.originals()) {
        values[original] += std::exchange(*repeat++, T(0));
      }
      if (problem_.input_gradient != nullptr) {
        weighted_sum(targets.terms(), count, gradient_of(i), features,
                     Lookahead<1>{{gradient_of(std::min(i + 2, size - 1))}, sizeof(Vec<T>)});
      }
    }
  }

  const LossProblem<T>& problem_;
  const Classes<T>& classes_;
  SampleOrder order_;
  std::vector<T> log_q_;
  std::vector<T> spread_;
  std::vector<T> offsets_;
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
