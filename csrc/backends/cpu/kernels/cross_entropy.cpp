// The exact cross-entropy. It never keeps N x V numbers: either the backward pass scores every tile again, or
// the forward pass finds the gradients a block of rows at a time.
#include "backends/cpu/exact_kernels.h"
#include "backends/cpu/kernels/sweep.h"

namespace sampled::cpu::CPU_CAPABILITY {
namespace {

/// The losses and factors of `rows`. score(visit) shows it their scores, as sweep does.
template <typename T, typename Score>
void find_losses(const Batch<T>& batch, std::span<const int64_t> rows, int64_t spans,
                 const FullLossResults<T>& results, const Score& score) {
  const Objective<T>& objective = results.objective;
  Normalizers<T> sums(std::ssize(rows), spans);
  std::vector<Smoothing<T>> smoothings(rows.size() * spans);
  score([&](const ScoreTile<T>& tile) {
    if (objective.spread != nullptr) {
      smoothings[tile.position * spans + tile.span].add(tile.scores, objective.spread + tile.first_class,
                                                        tile.size);
    }
    sums.add(tile);
  });
  const std::vector scores = target_scores(batch, rows);

  for (int64_t i = 0; i < std::ssize(rows); ++i) {
    const int64_t row = rows[i];
    const LogSumExp<T> total = sums.total(i);
    losses::Target<T> target{.shift = total.largest, .sum = static_cast<T>(total.sum), .spread = 0};
    for (const Smoothing<T>& part : std::span(smoothings).subspan(i * spans, spans)) {
      target.spread += part.spread;
      results.losses[row] -= part.pull;
    }
    T* own = results.factors + row * (2 + batch.num_targets);
    own[0] = target.shift;
    const T share = 1 / static_cast<T>(batch.counted_targets(row));
    for (int64_t t = 0; t < batch.num_targets; ++t) {
      if (batch.targets_of(row)[t] == batch.ignore_index) {
        continue;
      }
      target.logit = scores[i * batch.num_targets + t];
      target.weight = objective.weight_of(row * batch.num_targets + t);
      losses::with_rule(objective.rule, [&](const auto& rule) {
        const losses::TargetLoss<T> part = rule.finish(target);
        results.losses[row] += part.loss * share;
        own[1] += part.sample_scale * share;
        own[2 + t] = part.slope * share;
      });
    }
  }
}

/// The classes in [begin, end), taken `tile` at a time.
struct ClassSpan {
  int64_t begin, end, tile;
};

template <typename T>
class CrossEntropyGradient {
 public:
  explicit CrossEntropyGradient(const FullGradientProblem<T>& batch)
      : CrossEntropyGradient(batch, {0, batch.weight.rows, kClasses}) {}

  CrossEntropyGradient(const FullGradientProblem<T>& batch, ClassSpan span)
      : batch_(batch),
        span_(span),
        classes_(batch),
        weight_(batch.output.weight),
        bias_(batch.output.bias),
        all_rows_(batch.counted_rows(0, batch.rows)),
        weights_(weight_.direct() ? 0 : span.tile * batch.features()),
        biases_(kClasses) {}

  void run() {
    rows_ = all_rows_;
    coefficients_ = Buffer<T>(std::min(kRows, std::ssize(rows_)) * kWidth);
    add_gradients();
  }

  void run_with_losses(const FullLossResults<T>& results, int64_t most) {
    const int64_t size = std::ssize(all_rows_);
    const int64_t block = at::divup(size, at::divup(size, std::min(most, kRows)));
    kept_tile_ = block * kWidth;
    coefficients_ = Buffer<T>(at::divup(batch_.weight.rows, kClasses) * kept_tile_);
    for (int64_t first = 0; first < size; first += block) {
      rows_ = std::span(all_rows_).subspan(first, std::min(block, size - first));
      find_losses(batch_, rows_, 1, results, [&](const auto& visit) { keep_products(visit); });
      add_gradients();
    }
  }

 private:
  // A tile's coefficients take 6 MiB in float32.
  static constexpr int64_t kRows = 2048;
  static constexpr int64_t kClasses = 768;
  static constexpr int64_t kWidth = kClasses + 16;

  T* gradient_of(int64_t row) const { return batch_.input_gradient + row * batch_.features(); }
  T* tile_row(int64_t i) const { return &coefficients_[first_class_ / kClasses * kept_tile_ + i * kWidth]; }

  template <typename Visit>
  void for_each_tile(bool multiplied, bool summed, const Visit& visit) {
    std::vector<int64_t> ids;
    for (first_class_ = span_.begin; first_class_ < span_.end; first_class_ += span_.tile) {
      tile_size_ = std::min(span_.tile, span_.end - first_class_);
      ids.resize(tile_size_);
      std::iota(ids.begin(), ids.end(), first_class_);
      panel_.gather(classes_, ids, summed, multiplied);
      visit();
    }
  }

  void multiply(const int64_t* rows, const RowPointers<T>& products) const {
    panel_.multiply_inputs(batch_, [&](int64_t i) { return rows[i]; }, products);
  }

  /// Turns a row's products into its scores, and returns their padded size.
  int64_t finish_scores(int64_t row, T* values, T* cap_slopes = nullptr) const {
    panel_.finish_scores(values);
    const int64_t padded = pad_logits(values, tile_size_);
    hide_excluded(batch_, row, first_class_, tile_size_, values);
    if (batch_.softcap > 0) {
      cap_scores(values, padded, batch_.softcap, cap_slopes);
    }
    return padded;
  }

  template <typename Visit>
  void keep_products(const Visit& visit) {
    for_each_tile(/*multiplied=*/true, /*summed=*/false, [&] {
      for_each_block(std::ssize(rows_), tile_size_ * batch_.features(), [&](int64_t begin, int64_t end) {
        multiply(&rows_[begin], {end - begin, [&](int64_t i) { return tile_row(begin + i); }});
        std::array<T, kWidth> scores;
        for (int64_t i = begin; i < end; ++i) {
          std::copy_n(tile_row(i), tile_size_, scores.data());
          visit(ScoreTile<T>{0, i, first_class_, tile_size_, finish_scores(rows_[i], scores.data()),
                             scores.data()});
        }
      });
    });
  }

  void add_gradients() {
    if (weight_.present() || bias_.present()) {
      inputs_.gather(batch_, rows_, batch_.scales);
    }
    for_each_tile(/*multiplied=*/kept_tile_ == 0, /*summed=*/batch_.input_gradient != nullptr, [&] {
      for (int64_t first = 0; first < std::ssize(rows_); first += kRows) {
        visit_tile(first, std::min(first + kRows, std::ssize(rows_)));
      }
    });
    if (batch_.input_gradient != nullptr) {
      for (const int64_t row : rows_) {
        scale(gradient_of(row), batch_.scales[row], gradient_of(row), batch_.features());
      }
    }
  }

  /// Threads first own rows, for the input's gradient, and then classes, for the table's.
  void visit_tile(int64_t first, int64_t last) {
    const int64_t features = batch_.features();
    for_each_block(last - first, 2 * tile_size_ * features, [&](int64_t begin, int64_t end) {
      const int64_t* rows = &rows_[first + begin];
      const RowPointers<T> coefficients(end - begin, [&](int64_t i) { return tile_row(begin + i); });
      if (kept_tile_ == 0) {
        multiply(rows, coefficients);
      }
      for (int64_t i = 0; i < end - begin; ++i) {
        differentiate(rows[i], coefficients[i]);
      }
      if (batch_.input_gradient != nullptr) {
        panel_.add_weighted(coefficients, {end - begin, [&](int64_t i) { return gradient_of(rows[i]); }});
      }
    });
    if (!weight_.present() && !bias_.present()) {
      return;
    }
    for_each_block(tile_size_, (last - first) * features, [&](int64_t begin, int64_t end) {
      const RowPointers<T> weights(weight_.present() ? end - begin : 0, [&](int64_t k) {
        return weight_.place(first_class_ + begin + k,
                             weight_.direct() ? nullptr : &weights_[(begin + k) * features]);
      });
      T* biases = bias_.present() ? bias_.place(first_class_ + begin, &biases_[begin]) : &biases_[begin];
      inputs_.class_gradients(
          first, last, [&](int64_t i) { return tile_row(i - first) + begin; }, end - begin,
          weight_.present() ? weights.data() : nullptr, biases,
          /*accumulate=*/&rows_[first] != all_rows_.data());
      if (rows_[last - 1] == all_rows_.back()) {
        write_classes(begin, end, weights, biases);
      }
    });
  }

  /// Turns a row's products into the derivatives by them.
  void differentiate(int64_t row, T* values) const {
    std::array<T, kWidth> cap_slopes;
    std::array<T, kWidth> spreads;
    const int64_t padded = finish_scores(row, values, cap_slopes.data());
    if (batch_.spread != nullptr) {
      Smoothing<T>().add(values, batch_.spread + first_class_, tile_size_, spreads.data());
    }
    const T* factors = batch_.factors + row * (2 + batch_.num_targets);
    sum_terms(losses::Exponential(), values, padded, factors[0]);
    scale(values, factors[1], values, padded);
    for (int64_t t = 0; t < batch_.num_targets; ++t) {
      if (const int64_t c = batch_.targets_of(row)[t]; c >= first_class_ && c < first_class_ + tile_size_) {
        values[c - first_class_] += factors[2 + t];
      }
    }
    if (batch_.spread != nullptr) {
      add_scaled(spreads.data(), T(-1), values, padded);
    }
    for (int64_t k = 0; k < (batch_.softcap > 0 ? padded : 0); ++k) {
      values[k] *= cap_slopes[k];
    }
  }

  void write_classes(int64_t begin, int64_t end, const RowPointers<T>& weights, const T* biases) const {
    const Buffer<T> buffer(batch_.features());
    for (int64_t k = begin; k < end; ++k) {
      if (weight_.present()) {
        classes_.chain_gradient(first_class_ + k, first_class_ + end - 1, weights[k - begin], buffer.get());
        weight_.write(first_class_ + k, weights[k - begin], batch_.features());
      }
      if (bias_.present()) {
        bias_.set(first_class_ + k, biases[k - begin]);
      }
    }
  }

  const FullGradientProblem<T>& batch_;
  ClassSpan span_;
  Classes<T> classes_;
  Rows<T> weight_;
  Rows<T> bias_;
  std::vector<int64_t> all_rows_;
  std::span<const int64_t> rows_;
  Buffer<T> coefficients_;
  int64_t kept_tile_ = 0;  // The elements that each tile has there, or 0 if all tiles share one place.
  Buffer<T> weights_;
  Buffer<T> biases_;
  InputPanel<T> inputs_;
  ClassPanel<T> panel_;
  int64_t first_class_ = 0;
  int64_t tile_size_ = 0;
};

}  // namespace

template <typename T>
void cross_entropy(const Batch<T>& batch, const FullLossResults<T>& results) {
  const std::vector rows = batch.counted_rows(0, batch.rows);
  const int64_t spans = count_spans(std::ssize(rows), batch.weight.rows);
  find_losses(batch, rows, spans, results, [&](const auto& visit) { sweep(batch, rows, spans, visit); });
}

template <typename T>
void cross_entropy_backward(const FullGradientProblem<T>& problem) {
  // Threads that share a tile pass it from cache to cache, which few rows do not repay. They then take spans
  // of the classes, if there are enough to go round. Each span has sums of its own for the input.
  constexpr int64_t kMostRowsPerSpan = 16;
  constexpr int64_t kTile = 128;  // Small, since each thread holds one.
  const int64_t classes = problem.weight.rows;
  const int64_t spans = count_spans(problem.rows, classes, 4 * kTile);
  if (spans == 1 || problem.rows > kMostRowsPerSpan * spans) {
    CrossEntropyGradient<T>(problem).run();
    return;
  }
  const int64_t size = problem.input_gradient != nullptr ? problem.rows * problem.features() : 0;
  const Buffer<T> sums(spans * size);
  parallel_tasks(spans, 1, [&] {
    return [&, own = problem](int64_t span, int64_t /*end*/) mutable {
      own.input_gradient = size > 0 ? &sums[span * size] : nullptr;
      std::fill_n(own.input_gradient, size, T(0));
      CrossEntropyGradient<T>(own, {span * classes / spans, (span + 1) * classes / spans, kTile}).run();
    };
  });
  for (int64_t span = 0; span < spans && size > 0; ++span) {
    add_scaled(&sums[span * size], T(1), problem.input_gradient, size);
  }
}

template <typename T>
void cross_entropy_with_gradients(const FullGradientProblem<T>& problem, const FullLossResults<T>& results,
                                  int64_t block) {
  CrossEntropyGradient<T>(problem).run_with_losses(results, block);
}

template void cross_entropy(const Batch<float>&, const FullLossResults<float>&);
template void cross_entropy(const Batch<double>&, const FullLossResults<double>&);
template void cross_entropy_backward(const FullGradientProblem<float>&);
template void cross_entropy_backward(const FullGradientProblem<double>&);
template void cross_entropy_with_gradients(const FullGradientProblem<float>&, const FullLossResults<float>&,
                                           int64_t);
template void cross_entropy_with_gradients(const FullGradientProblem<double>&, const FullLossResults<double>&,
                                           int64_t);

}  // namespace sampled::cpu::CPU_CAPABILITY
