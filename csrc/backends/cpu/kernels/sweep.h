// Scores rows against every class without holding more than a tile of the scores.
#pragma once

#include <numeric>

#include "backends/cpu/kernels/logits.h"
#include "backends/cpu/kernels/panels.h"

namespace sampled::cpu::CPU_CAPABILITY {

/// log(sum(exp(score))), taken a piece at a time.
template <typename T>
struct LogSumExp {
  T largest = -kInfinity<T>;
  double sum = 0;  // Of exp(score - largest).

  /// Overwrites the scores, which are padded to whole vectors.
  void add(T* scores, int64_t padded) {
    const T top = largest_logit(scores, padded, largest);
    if (top != -kInfinity<T>) {
      merge({top, sum_terms(losses::Exponential(), scores, padded, top)});
    }
  }

  void merge(const LogSumExp& other) {
    if (other.largest > largest || std::isnan(other.largest)) {
      sum = sum * std::exp(double(largest) - other.largest) + other.sum;
      largest = other.largest;
    } else if (other.largest != -kInfinity<T>) {
      sum += other.largest == largest ? other.sum : other.sum * std::exp(double(other.largest) - largest);
    }
  }

  T log_sum() const { return static_cast<T>(std::log(sum)); }
};

template <typename T>
void hide_excluded(const Batch<T>& batch, int64_t row, int64_t first_class, int64_t size, T* scores) {
  for (const int64_t c : batch.excluded(row, first_class, first_class + size)) {
    scores[c - first_class] = -kInfinity<T>;
  }
}

/// Scores rows against lists of classes. A pair gets the same bits wherever it stands in a list, so a
/// target's score can be compared with those of a sweep. One object serves one thread.
template <typename T>
class Scorer {
 public:
  /// The longest list. Its vectors fill about 256 KiB.
  static int64_t tile_classes(const Batch<T>& batch) {
    return round_up(std::clamp<int64_t>((256 << 10) / sizeof(T) / batch.features(), 64, 1024), 64);
  }

  explicit Scorer(const Batch<T>& batch)
      : batch_(batch),
        classes_(batch),
        width_(coefficient_width(tile_classes(batch))),
        scores_(std::min(kRows, batch.rows) * width_),
        buffer_(batch.features()) {}

  /// Calls visit(i, scores, padded) with the scores of rows[i] for `ids`, padded to whole vectors.
  template <typename Visit>
  void score(std::span<const int64_t> rows, std::span<const int64_t> ids, const Visit& visit) {
    const auto finish = [&](int64_t i, T* scores) {
      const int64_t padded = pad_logits(scores, std::ssize(ids));
      if (batch_.softcap > 0) {
        cap_scores(scores, padded, batch_.softcap);
      }
      visit(i, scores, padded);
    };
    if (batch_.rows < kFewestMultiplied) {
      take_dot_products(rows, ids);
      for (int64_t i = 0; i < std::ssize(rows); ++i) {
        finish(i, &scores_[i * width_]);
      }
      return;
    }
    panel_.gather(classes_, ids, /*summed=*/false);
    for (int64_t first = 0; first < std::ssize(rows); first += kRows) {
      const int64_t size = std::min(kRows, std::ssize(rows) - first);
      const RowPointers<T> scores(size, [&](int64_t i) { return &scores_[i * width_]; });
      panel_.multiply_inputs(batch_, [&](int64_t i) { return rows[first + i]; }, scores);
      for (int64_t i = 0; i < size; ++i) {
        panel_.finish_scores(scores[i]);
        finish(first + i, scores[i]);
      }
    }
  }

 private:
  static constexpr int64_t kRows = 16 * kTileRows;
  static constexpr int64_t kFewestMultiplied = 6;  // Fewer rows do not repay the gathering.

  void take_dot_products(std::span<const int64_t> rows, std::span<const int64_t> ids) {
    for (int64_t k = 0; k < std::ssize(ids); ++k) {
      classes_.weights().prefetch(std::min(ids[k] + 8, batch_.weight.rows - 1));
      const auto [vector, factor] = classes_.vector(ids[k], buffer_.get());
      for (int64_t i = 0; i < std::ssize(rows); ++i) {
        scores_[i * width_ + k] =
            dot(batch_.input_of(rows[i]), vector, batch_.features()) * factor + classes_.bias(ids[k]);
      }
    }
  }

  const Batch<T>& batch_;
  Classes<T> classes_;
  ClassPanel<T> panel_;
  int64_t width_;
  Buffer<T> scores_;
  Buffer<T> buffer_;
};

/// The score of each target of `rows`, as [rows.size(), num_targets]. An ignored target has some other score.
template <typename T>
std::vector<T> target_scores(const Batch<T>& batch, std::span<const int64_t> rows) {
  std::vector<T> result(rows.size() * batch.num_targets);
  parallel_tasks(std::ssize(rows), /*grain=*/4 * kTileRows, [&] {
    return [&, scorer = Scorer<T>(batch), ids = std::vector<int64_t>()](int64_t begin, int64_t end) mutable {
      const std::span block = rows.subspan(begin, end - begin);
      for (int64_t t = 0; t < batch.num_targets; ++t) {
        ids.clear();
        for (const int64_t row : block) {
          const int64_t c = batch.targets_of(row)[t];
          ids.push_back(c == batch.ignore_index ? 0 : c);
        }
        scorer.score(block, ids, [&](int64_t i, const T* scores, int64_t /*padded*/) {
          result[(begin + i) * batch.num_targets + t] = scores[i];
        });
      }
    };
  });
  return result;
}

/// A tile of one row's scores, in which excluded classes have -infinity.
template <typename T>
struct ScoreTile {
  int64_t span;
  int64_t position;  // In the list of rows.
  int64_t first_class;
  int64_t size;
  int64_t padded;
  T* scores;
};

inline constexpr int64_t kShortSpan = 2048;

/// Few rows cannot keep all threads busy, so the classes are cut into spans too. The cut depends on the sizes
/// alone. A span has at least `shortest` classes.
inline int64_t count_spans(int64_t rows, int64_t num_classes, int64_t shortest = kShortSpan) {
  const int64_t most = std::min<int64_t>(4096 / std::max<int64_t>(rows, 1), 64);
  return std::max<int64_t>(std::min(most, num_classes / shortest), 1);
}

/// Calls visit(tile) for every tile of every row. One thread visits a row's span, in the order of the
/// classes.
template <typename T, typename Visit>
void sweep(const Batch<T>& batch, std::span<const int64_t> rows, int64_t spans, const Visit& visit) {
  // Each block gathers the table anew, which costs about as much as scoring 30 rows.
  constexpr int64_t kMostRows = 1024;
  const int64_t size = std::ssize(rows);
  const int64_t threads = at::divup(available_threads(), spans);
  const int64_t blocks = std::min(round_up(at::divup(size, kMostRows), threads), at::divup(size, kTileRows));
  const int64_t tile = Scorer<T>::tile_classes(batch);
  parallel_tasks(blocks * spans, 1, [&] {
    return
        [&, scorer = Scorer<T>(batch), ids = std::vector<int64_t>()](int64_t task, int64_t /*end*/) mutable {
          const int64_t span = task % spans;
          const int64_t begin = task / spans * size / blocks;
          const std::span block = rows.subspan(begin, (task / spans + 1) * size / blocks - begin);
          const int64_t last = (span + 1) * batch.weight.rows / spans;
          for (int64_t first = span * batch.weight.rows / spans; first < last; first += tile) {
            ids.resize(std::min(tile, last - first));
            std::iota(ids.begin(), ids.end(), first);
            scorer.score(block, ids, [&](int64_t i, T* scores, int64_t padded) {
              hide_excluded(batch, block[i], first, std::ssize(ids), scores);
              visit(ScoreTile<T>{span, begin + i, first, std::ssize(ids), padded, scores});
            });
          }
        };
  });
}

/// Each row's log Z, gathered over a sweep.
template <typename T>
class Normalizers {
 public:
  Normalizers(int64_t rows, int64_t spans) : rows_(rows), spans_(spans), parts_(rows * spans) {}

  /// Overwrites the tile's scores.
  void add(const ScoreTile<T>& tile) {
    parts_[tile.span * rows_ + tile.position].add(tile.scores, tile.padded);
  }

  LogSumExp<T> total(int64_t position) const {
    LogSumExp<T> total;
    for (int64_t span = 0; span < spans_; ++span) {
      total.merge(parts_[span * rows_ + position]);
    }
    return total;
  }

 private:
  int64_t rows_;
  int64_t spans_;
  std::vector<LogSumExp<T>> parts_;
};

}  // namespace sampled::cpu::CPU_CAPABILITY
