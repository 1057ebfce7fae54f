// The best classes of each row, of which the lower wins a tie, and the rivals of each target.
#include "backends/cpu/exact_kernels.h"
#include "backends/cpu/kernels/sweep.h"

namespace sampled::cpu::CPU_CAPABILITY {
namespace {

template <typename T>
struct Scored {
  T score;
  int32_t id;
};

/// The order of torch.topk, in which NaN is largest.
constexpr auto kComesFirst = [](const auto& a, const auto& b) {
  if (std::isnan(a.score) || std::isnan(b.score)) {
    return std::isnan(a.score) && (!std::isnan(b.score) || a.id < b.id);
  }
  return a.score > b.score || (a.score == b.score && a.id < b.id);
};

/// The best k classes so far of a row's span. They form a heap with the worst on top.
template <typename T>
struct Best {
  Scored<T>* heap;
  int64_t size = 0;

  void add(const Batch<T>& batch, int64_t row, const ScoreTile<T>& tile, int64_t k) {
    for (int64_t first = 0; first < tile.size; first += kLanes<T>) {
      // Soon nearly every vector holds no score above the worst that is kept.
      if (size == k && (Vec<T>::loadu(tile.scores + first) <= Vec<T>(heap->score)).zero_mask() == 0) {
        continue;
      }
      for (int64_t i = first; i < std::min(first + kLanes<T>, tile.size); ++i) {
        const int64_t c = tile.first_class + i;
        if (tile.scores[i] != -kInfinity<T> || batch.excluded(row, c, c + 1).empty()) {
          offer({tile.scores[i], static_cast<int32_t>(c)}, k);
        }
      }
    }
  }

  void offer(Scored<T> candidate, int64_t k) {
    if (size == k) {
      if (!kComesFirst(candidate, *heap)) {
        return;
      }
      std::pop_heap(heap, heap + size--, kComesFirst);
    }
    heap[size++] = candidate;
    std::push_heap(heap, heap + size, kComesFirst);
  }
};

template <typename T>
void top_classes_of(const Batch<T>& batch, std::span<const int64_t> rows, int64_t k, bool log_softmax,
                    T* scores, int64_t* classes) {
  const int64_t size = std::ssize(rows);
  // Each span fills a heap of its own, which only pays when it is many times longer than k.
  const int64_t spans = count_spans(size, batch.weight.rows, std::max(256 * k, kShortSpan));
  const Buffer<Scored<T>> heaps(spans * size * k);
  std::vector<Best<T>> best;
  best.reserve(spans * size);
  for (int64_t i = 0; i < spans * size; ++i) {
    best.push_back({&heaps[i * k]});
  }
  Normalizers<T> sums(size, spans);
  sweep(batch, rows, spans, [&](const ScoreTile<T>& tile) {
    best[tile.span * size + tile.position].add(batch, rows[tile.position], tile, k);
    if (log_softmax) {
      sums.add(tile);
    }
  });

  at::parallel_for(0, size, grain_for(64 * spans * k), [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      Best<T>& all = best[i];
      for (int64_t span = 1; span < spans; ++span) {
        const Best<T>& part = best[span * size + i];
        std::for_each(part.heap, part.heap + part.size,
                      [&](Scored<T> candidate) { all.offer(candidate, k); });
      }
      std::sort_heap(all.heap, all.heap + all.size, kComesFirst);
      const LogSumExp<T> total = log_softmax ? sums.total(i) : LogSumExp<T>{0, 1};
      const T log_sum = total.log_sum();
      for (int64_t j = 0; j < k; ++j) {
        scores[rows[i] * k + j] = j < all.size ? all.heap[j].score - total.largest - log_sum : -kInfinity<T>;
        classes[rows[i] * k + j] = j < all.size ? all.heap[j].id : -1;
      }
    }
  });
}

/// Adds the rivals in a tile of class c, which has `score`.
template <typename T>
void add_rivals(const Batch<T>& batch, int64_t row, const ScoreTile<T>& tile, int64_t c, T score,
                Rivals& rivals) {
  const auto count = [&](int64_t begin, int64_t end, int64_t& tied) {
    int32_t above = 0;
    int32_t equal = 0;
    for (int64_t i = begin; i < end; ++i) {
      above += tile.scores[i] <= score ? 0 : 1;
      equal += tile.scores[i] == score ? 1 : 0;
    }
    rivals.higher += above;
    tied += equal;
  };
  const int64_t own = c - tile.first_class;
  count(0, std::min(own, tile.size), rivals.tied_before);
  count(std::max<int64_t>(own + 1, 0), tile.size, rivals.tied_after);
  // The tile gives an excluded class -infinity, which has been counted unless the score is above that.
  for (const int64_t other : batch.excluded(row, tile.first_class, tile.first_class + tile.size)) {
    if (other == c) {
      rivals.is_excluded = 1;
    } else if (std::isnan(score)) {
      --rivals.higher;
    } else if (score == -kInfinity<T>) {
      --(other < c ? rivals.tied_before : rivals.tied_after);
    }
  }
}

}  // namespace

template <typename T>
void top_classes(const Batch<T>& batch, int64_t k, bool log_softmax, T* scores, int64_t* classes) {
  // Rows take turns so that their heaps stay within about 16 MiB.
  const int64_t turn = std::clamp<int64_t>((16 << 20) / sizeof(Scored<T>) / k, 64, 1 << 16);
  std::vector<int64_t> rows;
  for (int64_t first = 0; first < batch.rows; first += turn) {
    rows.resize(std::min(turn, batch.rows - first));
    std::iota(rows.begin(), rows.end(), first);
    top_classes_of<T>(batch, rows, k, log_softmax, scores, classes);
  }
}

template <typename T>
void count_rivals(const Batch<T>& batch, Rivals* rivals) {
  const std::vector rows = batch.counted_rows(0, batch.rows);
  const std::vector scores = target_scores(batch, rows);
  const int64_t spans = count_spans(std::ssize(rows), batch.weight.rows);
  std::vector<Rivals> parts(spans * scores.size());
  sweep(batch, rows, spans, [&](const ScoreTile<T>& tile) {
    const int64_t row = rows[tile.position];
    for (int64_t t = 0; t < batch.num_targets; ++t) {
      const int64_t at = tile.position * batch.num_targets + t;
      if (const int64_t c = batch.targets_of(row)[t]; c != batch.ignore_index) {
        add_rivals(batch, row, tile, c, scores[at], parts[tile.span * scores.size() + at]);
      }
    }
  });

  for (int64_t i = 0; i < std::ssize(parts); ++i) {
    const int64_t at = i % std::ssize(scores);
    Rivals& total = rivals[rows[at / batch.num_targets] * batch.num_targets + at % batch.num_targets];
    total.higher += parts[i].higher;
    total.tied_before += parts[i].tied_before;
    total.tied_after += parts[i].tied_after;
    total.is_excluded += parts[i].is_excluded;
  }
}

template void top_classes(const Batch<float>&, int64_t, bool, float*, int64_t*);
template void top_classes(const Batch<double>&, int64_t, bool, double*, int64_t*);
template void count_rivals(const Batch<float>&, Rivals*);
template void count_rivals(const Batch<double>&, Rivals*);

}  // namespace sampled::cpu::CPU_CAPABILITY
