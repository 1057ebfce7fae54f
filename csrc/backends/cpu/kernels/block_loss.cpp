// Sampled softmax over blocks of classes. The rows that drew a block share its products.
#include "backends/cpu/kernels/logits.h"
#include "backends/cpu/kernels/panels.h"
#include "backends/cpu/routed_kernels.h"
#include "core/routing.h"

namespace sampled::cpu::CPU_CAPABILITY {
namespace {

/// The classes of one block at a time, and the scores of its pairs. One object serves one thread.
template <typename T>
class BlockScorer {
 public:
  BlockScorer(const BlockBatch<T>& batch, const BlockPairs& pairs)
      : batch_(batch), pairs_(pairs), classes_(batch), ids_(batch.block_size), spread_(batch.block_size) {}

  std::span<const int64_t> ids() const { return ids_; }
  /// The u of label smoothing for each class.
  const T* spread() const { return spread_.data(); }

  void select(int64_t block, bool multiplied) {
    std::copy_n(batch_.members + block * batch_.block_size, batch_.block_size, ids_.begin());
    if (batch_.spread != nullptr) {
      std::ranges::transform(ids_, spread_.begin(), [&](int64_t c) { return c < 0 ? 0 : batch_.spread[c]; });
    }
    if (multiplied) {
      panel_.gather(classes_, ids_, /*summed=*/false);
    }
  }

  /// Writes the scores of at most kBlockRows pairs, before any cap.
  void score(int64_t first, int64_t count, T* scores) const {
    const RowPointers<T> rows(count, [&](int64_t i) { return scores + i * batch_.block_size; });
    panel_.multiply_inputs(batch_, [&](int64_t i) { return pairs_.rows[first + i]; }, rows);
    for (int64_t i = 0; i < count; ++i) {
      panel_.finish_scores(rows[i]);
    }
  }

  /// Where the target of a row lies in its own block.
  int64_t place_of_target(int64_t row) const {
    const int64_t place = std::ranges::find(ids_, batch_.target[row]) - ids_.begin();
    TORCH_CHECK(place < batch_.block_size, "linear_cross_entropy: the state is damaged: class ",
                batch_.target[row], " is not in its block. Make a new one.");
    return place;
  }

 private:
  const BlockBatch<T>& batch_;
  const BlockPairs& pairs_;
  Classes<T> classes_;
  ClassPanel<T> panel_;
  std::vector<int64_t> ids_;
  std::vector<T> spread_;
};

/// Calls make_worker()(block, first pair, last pair) for each block. Loads are very uneven, so tasks are
/// small.
template <typename MakeWorker>
void for_each_class_block(const BlockPairs& pairs, const MakeWorker& make_worker) {
  parallel_tasks(std::ssize(pairs.starts) - 1, /*grain=*/2, [&] {
    return [&, worker = make_worker()](int64_t begin, int64_t end) mutable {
      for (int64_t block = begin; block < end; ++block) {
        worker(block, int64_t{pairs.starts[block]}, int64_t{pairs.starts[block + 1]});
      }
    };
  });
}

/// What a row's loss needs of each slot. The sum is of exp(score - largest).
template <typename T>
struct SlotSums {
  T largest = -kInfinity<T>;
  T sum = 0;
  Smoothing<T> smoothing;
};

/// `scratch` has room for two rows of whole vectors.
template <typename T>
T corrected_log_z(std::span<const SlotSums<T>> slots, const float* corrections, T* scratch) {
  const int64_t size = std::ssize(slots);
  T* sums = scratch + round_up(size, kLanes<T>);
  for (int64_t slot = 0; slot < size; ++slot) {
    scratch[slot] = slots[slot].largest + corrections[slot];
    sums[slot] = slots[slot].sum;
  }
  const int64_t padded = pad_logits(scratch, size);
  const T largest = largest_logit(scratch, padded);
  sum_terms(losses::Exponential(), scratch, padded, largest);
  return largest + std::log(dot(scratch, sums, size));
}

template <typename T>
class BlockGradient {
 public:
  BlockGradient(const BlockGradientProblem<T>& batch, const BlockPairs& pairs, bool accumulate)
      : batch_(batch),
        pairs_(pairs),
        accumulate_(accumulate),
        weight_(batch.output.weight),
        bias_(batch.output.bias),
        room_(batch.overwrites ? 0 : pairs.starts.back() * batch.block_size),
        coefficients_(batch.overwrites ? batch.scores : room_.get()) {}

  /// Threads own blocks. This finds the coefficients too.
  void find_table_gradient() const {
    for_each_class_block(pairs_, [&] {
      return [&, worker = Worker(*this)](int64_t block, int64_t first, int64_t last) mutable {
        visit_block(worker, block, first, last);
      };
    });
  }

  /// Threads that share blocks each read them. So where the table is much larger than the input, runs of
  /// blocks have sums of their own, in a number that follows the sizes alone. A run is shared by columns, and
  /// only then by rows.
  void add_input_gradient() const {
    const int64_t features = batch_.features();
    const int64_t size = batch_.rows * features;
    const int64_t runs =
        std::bit_floor(std::clamp<uint64_t>(batch_.weight.rows / (16 * batch_.rows + 1), 1, 16));
    const int64_t threads = at::divup(available_threads(), runs);
    const int64_t width = round_up(at::divup(features, threads), 64);
    const int64_t slices = at::divup(features, width);
    const int64_t parts = at::divup(threads, slices);
    const Buffer<T> others((runs - 1) * size);
    std::fill_n(others.get(), (runs - 1) * size, T(0));
    parallel_tasks(runs * slices * parts, 1, [&] {
      return [&](int64_t task, int64_t /*end*/) {
        const int64_t run = task / (slices * parts);
        const int64_t part = task / slices % parts;
        const int64_t column = task % slices * width;
        add_to_inputs({run * batch_.num_blocks / runs, (run + 1) * batch_.num_blocks / runs},
                      {part * batch_.rows / parts, (part + 1) * batch_.rows / parts},
                      {column, std::min(column + width, features)},
                      run == 0 ? batch_.input_gradient : &others[(run - 1) * size]);
      };
    });
    for (int64_t run = 1; run < runs; ++run) {
      add_scaled(&others[(run - 1) * size], T(1), batch_.input_gradient, size);
    }
  }

 private:
  struct Range {
    int64_t begin, end;
  };

  struct Worker {
    explicit Worker(const BlockGradient& owner)
        : scorer(owner.batch_, owner.pairs_),
          rows(owner.batch_.block_size * owner.batch_.features()),
          places(owner.batch_.block_size),
          biases(owner.batch_.block_size),
          scratch(2 * owner.batch_.block_size) {}

    BlockScorer<T> scorer;
    InputPanel<T> inputs;
    Buffer<T> rows;
    std::vector<T*> places;
    Buffer<T> biases;
    Buffer<T> scratch;
  };

  T* coefficients_of(int64_t pair) const { return &coefficients_[pair * batch_.block_size]; }

  void visit_block(Worker& worker, int64_t block, int64_t first, int64_t last) const {
    constexpr int64_t kPairs = 128;
    constexpr int64_t kAhead = 8;
    const int64_t features = batch_.features();
    worker.scorer.select(block, batch_.scores == nullptr && first < last);
    const std::span ids = worker.scorer.ids();
    for (int64_t k = 0; k < std::ssize(ids); ++k) {
      T*& place = worker.places[k] = &worker.rows[k * features];
      worker.biases[k] = accumulate_ && ids[k] >= 0 ? bias_.get(ids[k]) : 0;
      if (weight_.present() && ids[k] >= 0) {
        place = accumulate_ ? weight_.read(ids[k], place, features) : weight_.place(ids[k], place);
        std::fill_n(place, first == last && !accumulate_ ? features : 0, T(0));
      }
    }
    for (int64_t begin = first; begin < last; begin += kPairs) {
      const int64_t count = std::min(kPairs, last - begin);
      if (batch_.scores == nullptr) {
        worker.scorer.score(begin, count, coefficients_of(begin));
      } else if (!batch_.overwrites) {
        std::copy_n(batch_.scores + begin * batch_.block_size, count * batch_.block_size,
                    coefficients_of(begin));
      }
      for (int64_t pair = begin; pair < begin + count; ++pair) {
        const int64_t upcoming = std::min(pair + kAhead, last - 1);
        prefetch_bytes(coefficients_of(upcoming), batch_.block_size * sizeof(T));
        prefetch_line(batch_.corrections + pairs_.rows[upcoming] * batch_.slots + pairs_.slots[upcoming]);
        differentiate(worker, pair);
      }
      if (weight_.present() || bias_.present()) {
        worker.inputs.gather(batch_, std::span(&pairs_.rows[begin], count), batch_.scales);
        for (int64_t k = 0; k < std::ssize(ids); k += kBlockRows) {
          worker.inputs.class_gradients(
              0, count, [&](int64_t i) { return coefficients_of(begin + i) + k; },
              std::min(kBlockRows, std::ssize(ids) - k), weight_.present() ? &worker.places[k] : nullptr,
              &worker.biases[k], accumulate_ || begin > first);
        }
      }
      for (int64_t pair = begin; pair < begin + count; ++pair) {
        scale(coefficients_of(pair), batch_.scales[pairs_.rows[pair]], coefficients_of(pair),
              batch_.block_size);
      }
    }
    for (int64_t k = 0; k < std::ssize(ids); ++k) {
      if (weight_.present() && ids[k] >= 0) {
        weight_.write(ids[k], worker.places[k], features);
      }
      if (bias_.present() && ids[k] >= 0) {
        bias_.set(ids[k], worker.biases[k]);
      }
    }
  }

  /// Turns a pair's scores into the derivatives of its row's loss by them.
  void differentiate(Worker& worker, int64_t pair) const {
    const int64_t size = batch_.block_size;
    const int64_t row = pairs_.rows[pair];
    const int64_t slot = pairs_.slots[pair] - row * batch_.slots;
    const float* corrections = batch_.corrections + 2 * row * batch_.slots + slot;
    const T* factors = batch_.factors + row * routing::kFactors;
    T* values = coefficients_of(pair);
    T* cap_slopes = worker.scratch.get();
    T* spreads = cap_slopes + size;
    if (batch_.softcap > 0) {
      cap_scores(values, size, batch_.softcap, cap_slopes);
    }
    if (batch_.spread != nullptr) {
      Smoothing<T>().add(values, worker.scorer.spread(), size, spreads);
    }
    const auto share = [&](const Vec<T>& score, int64_t which) SAMPLED_INLINE {
      return Math<Vec<T>>::exp(score - Vec<T>(factors[which]) + Vec<T>(corrections[which * batch_.slots])) *
             Vec<T>(factors[2 + which]);
    };
    for (int64_t k = 0; k < size; k += kLanes<T>) {
      const Vec<T> score = Vec<T>::loadu(values + k);
      (factors[3] == 0 ? share(score, 0) : share(score, 0) + share(score, 1)).store(values + k);
    }
    if (slot == 0) {
      values[worker.scorer.place_of_target(row)] -= factors[2];
    }
    if (batch_.spread != nullptr) {
      add_scaled(spreads, -std::exp(T(corrections[batch_.slots])), values, size);
    }
    for (int64_t k = 0; k < (batch_.softcap > 0 ? size : 0); ++k) {
      values[k] *= cap_slopes[k];
    }
  }

  void add_to_inputs(Range blocks, Range rows, Range columns, T* sums) const {
    Batch<T> slice = batch_;
    slice.weight.data = static_cast<char*>(slice.weight.data) +
                        columns.begin * slice.weight.column_stride * c10::elementSize(slice.weight.dtype);
    slice.weight.columns = columns.end - columns.begin;
    const Classes<T> classes(slice);
    ClassPanel<T> panel;
    std::vector<int64_t> ids(batch_.block_size);
    for (int64_t block = blocks.begin; block < blocks.end; ++block) {
      const auto pair_from = [&](int64_t row) {
        const int64_t* all = pairs_.rows.get();
        return std::lower_bound(all + pairs_.starts[block], all + pairs_.starts[block + 1], row) - all;
      };
      const int64_t first = pair_from(rows.begin);
      const int64_t last = pair_from(rows.end);
      if (first < last) {
        std::copy_n(batch_.members + block * batch_.block_size, batch_.block_size, ids.begin());
        panel.gather(classes, ids, /*summed=*/true, /*multiplied=*/false);
      }
      for (int64_t begin = first; begin < last; begin += kBlockRows) {
        const int64_t count = std::min(kBlockRows, last - begin);
        panel.add_weighted({count, [&](int64_t i) { return coefficients_of(begin + i); }},
                           {count, [&](int64_t i) {
                              return sums + pairs_.rows[begin + i] * batch_.features() + columns.begin;
                            }});
      }
    }
  }

  const BlockGradientProblem<T>& batch_;
  const BlockPairs& pairs_;
  bool accumulate_;
  Rows<T> weight_;
  Rows<T> bias_;
  Buffer<T> room_;
  T* coefficients_;  // [pairs, S]
};

}  // namespace

Buffer<float> pair_inputs(const Batch<float>& batch) {
  const int64_t size = paired_size(batch.features());
  Buffer<float> words(batch.rows * size);
  at::parallel_for(0, batch.rows, grain_for(size), [&](int64_t begin, int64_t end) {
    for (int64_t row = begin; row < end; ++row) {
      pair_row({batch.input_of(row), 1}, batch.features(), &words[row * size]);
    }
  });
  return words;
}

template <typename T>
void block_losses(const BlockBatch<T>& batch, const BlockPairs& pairs, const Objective<T>& objective,
                  T* losses, T* factors, T* scores) {
  const int64_t size = batch.block_size;
  const Buffer<SlotSums<T>> sums(batch.rows * batch.slots);
  std::fill_n(sums.get(), batch.rows * batch.slots, SlotSums<T>());
  std::vector<T> target_scores(batch.rows);
  for_each_class_block(pairs, [&] {
    return [&, scorer = BlockScorer<T>(batch, pairs), buffer = Buffer<T>((kBlockRows + 1) * size)](
               int64_t block, int64_t first, int64_t last) mutable {
      scorer.select(block, first < last);
      for (int64_t begin = first; begin < last; begin += kBlockRows) {
        const int64_t count = std::min(kBlockRows, last - begin);
        T* tile = scores != nullptr ? scores + begin * size : &buffer[size];
        scorer.score(begin, count, tile);
        for (int64_t pair = begin; pair < begin + count; ++pair) {
          T* values = buffer.get();
          scale(tile + (pair - begin) * size, T(1), values, size);
          if (batch.softcap > 0) {
            cap_scores(values, size, batch.softcap);
          }
          SlotSums<T>& own = sums[pairs.slots[pair]];
          if (const int64_t row = pairs.rows[pair]; pairs.slots[pair] == row * batch.slots) {
            target_scores[row] = values[scorer.place_of_target(row)];
          }
          if (batch.spread != nullptr) {
            own.smoothing.add(values, scorer.spread(), size);
          }
          own.largest = largest_logit(values, size);
          own.sum =
              own.largest == -kInfinity<T> ? 0 : sum_terms(losses::Exponential(), values, size, own.largest);
        }
      }
    };
  });

  const auto& rule = std::get<losses::ImportanceSampled>(objective.rule);
  const std::vector rows = batch.counted_rows(0, batch.rows);
  at::parallel_for(0, std::ssize(rows), grain_for(64 * batch.slots), [&](int64_t begin, int64_t end) {
    const Buffer<T> scratch(2 * round_up(batch.slots, kLanes<T>));
    for (const int64_t row : std::span(rows).subspan(begin, end - begin)) {
      const std::span<const SlotSums<T>> slots(&sums[row * batch.slots], batch.slots);
      const float* for_value = batch.corrections + (2 * row + 1) * batch.slots;
      Smoothing<T> smoothing;
      for (int64_t slot = 0; slot < (batch.spread != nullptr ? batch.slots : 0); ++slot) {
        const T stands_for = std::exp(T(for_value[slot]));
        smoothing.spread += stands_for * slots[slot].smoothing.spread;
        smoothing.pull += stands_for * slots[slot].smoothing.pull;
      }
      T* own = factors + row * routing::kFactors;
      own[0] = corrected_log_z(slots, for_value - batch.slots, scratch.get());
      own[1] = corrected_log_z(slots, for_value, scratch.get());
      own[2] = objective.weight_of(row) + 0 * own[0];  // The vectors' exp would swallow a NaN.
      const Sloped<T> penalty = rule.penalty(own[1], smoothing.spread);
      own[3] = penalty.slope;
      losses[row] = own[2] * (own[1] - target_scores[row]) + penalty.value - smoothing.pull;
    }
  });
}

template <typename T>
void block_gradients(const BlockGradientProblem<T>& problem, const BlockPairs& pairs, bool accumulate) {
  const BlockGradient<T> gradient(problem, pairs, accumulate);
  gradient.find_table_gradient();
  if (problem.input_gradient != nullptr) {
    gradient.add_input_gradient();
  }
}

template void block_losses(const BlockBatch<float>&, const BlockPairs&, const Objective<float>&, float*,
                           float*, float*);
template void block_losses(const BlockBatch<double>&, const BlockPairs&, const Objective<double>&, double*,
                           double*, double*);
template void block_gradients(const BlockGradientProblem<float>&, const BlockPairs&, bool);
template void block_gradients(const BlockGradientProblem<double>&, const BlockPairs&, bool);

}  // namespace sampled::cpu::CPU_CAPABILITY
