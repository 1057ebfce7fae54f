// The exact cross-entropy. The backward pass scores every tile again rather than keep N x V numbers.
#include "cpu/exact_kernels.h"
#include "cpu/kernels/sweep.h"

namespace sampled::cpu::CPU_CAPABILITY {
namespace {

template <typename T>
class CrossEntropyGradient {
 public:
  explicit CrossEntropyGradient(const FullGradientProblem<T>& batch)
      : batch_(batch),
        classes_(batch),
        weight_(batch.output.weight),
        bias_(batch.output.bias),
        rows_(batch.counted_rows(0, batch.rows)),
        coefficients_(std::min(kRows, batch.rows) * kWidth),
        weights_(weight_.direct() ? 0 : kClasses * batch.features()),
        biases_(kClasses) {}

  /// Writes nothing if no row counts.
  void run() {
    if (weight_.present() || bias_.present()) {
      inputs_.gather(batch_, rows_, batch_.scales);
    }
    std::vector<int64_t> ids;
    for (first_class_ = 0; first_class_ < batch_.weight.rows && !rows_.empty(); first_class_ += kClasses) {
      tile_size_ = std::min(kClasses, batch_.weight.rows - first_class_);
      ids.resize(tile_size_);
      std::iota(ids.begin(), ids.end(), first_class_);
      panel_.gather(classes_, ids, /*summed=*/batch_.input_gradient != nullptr);
      for (int64_t first = 0; first < std::ssize(rows_); first += kRows) {
        visit_tile(first, std::min(first + kRows, std::ssize(rows_)));
      }
    }
    if (batch_.input_gradient != nullptr) {
      for (const int64_t row : rows_) {
        scale(gradient_of(row), batch_.scales[row], gradient_of(row), batch_.features());
      }
    }
  }

 private:
  // A tile's coefficients take 6 MiB in float32.
  static constexpr int64_t kRows = 2048;
  static constexpr int64_t kClasses = 768;
  static constexpr int64_t kWidth = kClasses + 16;

  T* gradient_of(int64_t row) const { return batch_.input_gradient + row * batch_.features(); }

  /// Threads first own rows, for the input's gradient, and then classes, for the table's.
  void visit_tile(int64_t first, int64_t last) {
    const int64_t features = batch_.features();
    for_each_block(last - first, 2 * tile_size_ * features, [&](int64_t begin, int64_t end) {
      const int64_t* rows = &rows_[first + begin];
      const RowPointers<T> coefficients(end - begin,
                                        [&](int64_t i) { return &coefficients_[(begin + i) * kWidth]; });
      panel_.multiply_inputs({end - begin, [&](int64_t i) { return batch_.input_of(rows[i]); }},
                             coefficients);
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
      inputs_.class_gradients(
          first, last, [&](int64_t i) { return &coefficients_[(i - first) * kWidth + begin]; }, end - begin,
          weight_.present() ? weights.data() : nullptr, &biases_[begin], /*accumulate=*/first > 0);
      if (last == std::ssize(rows_)) {
        write_classes(begin, end, weights);
      }
    });
  }

  /// Turns a row's products into the derivatives by them.
  void differentiate(int64_t row, T* values) const {
    std::array<T, kWidth> cap_slopes;
    std::array<T, kWidth> spreads;
    panel_.finish_scores(values);
    const int64_t padded = pad_logits(values, tile_size_);
    hide_excluded(batch_, row, first_class_, tile_size_, values);
    if (batch_.softcap > 0) {
      cap_scores(values, padded, batch_.softcap, cap_slopes.data());
    }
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

  void write_classes(int64_t begin, int64_t end, const RowPointers<T>& weights) const {
    const Buffer<T> buffer(batch_.features());
    for (int64_t k = begin; k < end; ++k) {
      if (weight_.present()) {
        classes_.chain_gradient(first_class_ + k, first_class_ + end - 1, weights[k - begin], buffer.get());
        weight_.write(first_class_ + k, weights[k - begin], batch_.features());
      }
      if (bias_.present()) {
        bias_.set(first_class_ + k, biases_[k]);
      }
    }
  }

  const FullGradientProblem<T>& batch_;
  Classes<T> classes_;
  Rows<T> weight_;
  Rows<T> bias_;
  std::vector<int64_t> rows_;
  Buffer<T> coefficients_;
  Buffer<T> weights_;
  Buffer<T> biases_;
  InputPanel<T> inputs_;
  ClassPanel<T> panel_;
  int64_t first_class_ = 0;
  int64_t tile_size_ = 0;
};

}  // namespace

template <typename T>
void cross_entropy(const Batch<T>& batch, const Objective<T>& objective, T* losses, T* factors) {
  const std::vector rows = batch.counted_rows(0, batch.rows);
  const int64_t spans = count_spans(std::ssize(rows), batch.weight.rows);
  Normalizers<T> sums(std::ssize(rows), spans);
  std::vector<Smoothing<T>> smoothings(rows.size() * spans);
  sweep(batch, rows, spans, [&](const ScoreTile<T>& tile) {
    if (objective.spread != nullptr) {
      smoothings[tile.position * spans + tile.span].add(tile.scores, objective.spread + tile.first_class,
                                                        tile.size);
    }
    sums.add(tile);
  });
  const std::vector scores = target_scores(batch, rows);

  std::fill_n(losses, batch.rows, T(0));
  std::fill_n(factors, (2 + batch.num_targets) * batch.rows, T(0));
  for (int64_t i = 0; i < std::ssize(rows); ++i) {
    const int64_t row = rows[i];
    const LogSumExp<T> total = sums.total(i);
    losses::Target<T> target{.shift = total.largest, .sum = static_cast<T>(total.sum), .spread = 0};
    for (const Smoothing<T>& part : std::span(smoothings).subspan(i * spans, spans)) {
      target.spread += part.spread;
      losses[row] -= part.pull;
    }
    T* own = factors + row * (2 + batch.num_targets);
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
        losses[row] += part.loss * share;
        own[1] += part.sample_scale * share;
        own[2 + t] = part.slope * share;
      });
    }
  }
}

template <typename T>
void cross_entropy_backward(const FullGradientProblem<T>& problem) {
  CrossEntropyGradient<T>(problem).run();
}

template void cross_entropy(const Batch<float>&, const Objective<float>&, float*, float*);
template void cross_entropy(const Batch<double>&, const Objective<double>&, double*, double*);
template void cross_entropy_backward(const FullGradientProblem<float>&);
template void cross_entropy_backward(const FullGradientProblem<double>&);

}  // namespace sampled::cpu::CPU_CAPABILITY
