// The three matrix products of a linear layer, between some rows of the input and some classes. The sampled
// losses and the exact ones both stand on them.
#pragma once

#include <vector>

#include "backends/cpu/bfloat16_product.h"
#include "backends/cpu/kernels/matmul.h"
#include "backends/cpu/kernels/rows.h"

namespace sampled::cpu::CPU_CAPABILITY {

/// Pointers to at most kBlockRows rows.
template <typename T>
class RowPointers {
 public:
  template <typename Locate>
  RowPointers(int64_t size, const Locate& locate) : size_(size) {
    for (int64_t i = 0; i < size; ++i) {
      rows_[i] = locate(i);
    }
  }

  int64_t size() const { return size_; }
  T* operator[](int64_t i) const { return rows_[i]; }
  T* const* data() const { return rows_.data(); }
  LeftOperand<std::remove_const_t<T>> left(int64_t step = 1, bool paired = false) const {
    return {{rows_.data(), size_t(size_)}, step, paired};
  }

 private:
  std::array<T*, kBlockRows> rows_;
  int64_t size_;
};

/// A row of batch.words.
template <typename T>
const T* words_of(const Batch<T>& batch, int64_t row) {
  return batch.words + row * paired_size(batch.features());
}

/// The vectors of some classes, gathered once for many rows.
template <typename T>
class ClassPanel {
 public:
  /// Slot k holds class ids[k], or nothing if that is -1. `summed` prepares for add_weighted, and
  /// `multiplied` for multiply_inputs.
  void gather(const Classes<T>& classes, std::span<const int64_t> ids, bool summed, bool multiplied = true) {
    const auto size = static_cast<int64_t>(ids.size());
    by_feature_.reshape(multiplied ? classes.features() : 0, size, classes.rounds());
    by_class_.reshape(summed ? size : 0, classes.features(), classes.rounds());
    const int64_t step = classes.rounds() ? kPairedDepth : kLanes<T>;
    biases_.resize(round_up(size, step));
    // Reading a row from memory takes several times as long as reading it from a cache.
    at::parallel_for(0, at::divup(size, step), grain_for(4 * step * classes.features()),
                     [&](int64_t begin, int64_t end) {
                       gather_slots(classes, ids, begin * step, end * step, step, summed);
                     });
  }

  /// The bias of each slot, or -infinity if it is empty.
  std::span<const T> biases() const { return std::span(biases_).first(by_feature_.columns()); }

  /// products[i][k] = the input of row(i) . the vector of slot k.
  template <typename Row>
  void multiply_inputs(const Batch<T>& batch, const Row& row, const RowPointers<T>& products) const {
    const bool paired = batch.words != nullptr;
    const RowPointers<const T> inputs(products.size(), [&](int64_t i) {
      return paired ? words_of(batch, row(i)) : batch.input_of(row(i));
    });
    multiply(inputs.left(1, paired), by_feature_, 0, round_up(by_feature_.depth(), paired ? kPairedDepth : 1),
             products.data(), /*accumulate=*/false);
  }

  /// Turns a row of products into scores.
  void finish_scores(T* products) const { add_scaled(biases_.data(), T(1), products, by_feature_.columns()); }

  /// sums[i] += the sum over slots of coefficients[i][k] times the vector of slot k.
  void add_weighted(const RowPointers<T>& coefficients, const RowPointers<T>& sums) const {
    multiply(coefficients.left(), by_class_, 0, by_class_.depth(), sums.data(), /*accumulate=*/true);
  }

 private:
  static constexpr int64_t kAhead = 4;

  void gather_slots(const Classes<T>& classes, std::span<const int64_t> ids, int64_t begin, int64_t end,
                    int64_t step, bool summed) {
    const auto class_of = [&](int64_t k) { return k < std::ssize(ids) ? ids[k] : -1; };
    for (int64_t k = begin; k < end; ++k) {
      classes.weights().touch(std::max<int64_t>(class_of(k), 0));
      biases_[k] = class_of(k) < 0 ? -kInfinity<T> : classes.bias(ids[k]);
    }
    const Buffer<T> buffer(classes.features());
    const bool in_place = summed && !classes.rounds();
    const int64_t size = classes.rounds() ? paired_size(classes.features()) : 0;
    const Buffer<T> words(step * size);
    Packed<T> passing;
    passing.reshape(in_place || classes.rounds() ? 0 : step, classes.features());
    Packed<T>& rows = in_place ? by_class_ : passing;
    for (int64_t first = begin; first < end; first += step) {
      const int64_t first_row = in_place ? first : 0;
      for (int64_t k = 0; k < step; ++k) {
        const int64_t c = class_of(first + k);
        if (c < 0) {
          classes.rounds() ? void(std::fill_n(&words[k * size], size, T(0))) : rows.clear_row(first_row + k);
          continue;
        }
        const Lookahead upcoming =
            classes.weights().lookahead(std::max<int64_t>(class_of(first + k + kAhead), 0));
        if (!classes.rounds()) {
          rows.set_row(first_row + k, classes.vector(c, buffer.get()), upcoming);
        } else if constexpr (std::is_same_v<T, float>) {
          pair_row(classes.vector(c, buffer.get()), classes.features(), &words[k * size], upcoming);
        }
      }
      for (int64_t k = 0; k < step && first + k < std::ssize(ids); k += kLanes<T>) {
        by_feature_.set_transposed(
            first + k,
            [&](int64_t i) { return classes.rounds() ? &words[k * size + i] : rows.at(first_row + k, i); },
            classes.rounds() ? size : kStrip<T>);
      }
      for (int64_t k = 0; k < (summed && classes.rounds() ? step / 2 : 0); ++k) {
        by_class_.interleave_rows(first / 2 + k, &words[k * size], &words[(k + step / 2) * size]);
      }
    }
  }

  Packed<T> by_feature_;  // [D, slots]
  Packed<T> by_class_;    // [slots, D]
  std::vector<T> biases_;
};

/// How many of a group's `size` samples to gather at once. A thread that works alone takes a large draw a
/// tile at a time, which stays in its cache. Memory then does not grow with the number of threads.
template <typename T>
int64_t panel_slots(int64_t size, int64_t features) {
  constexpr int64_t kLargestWhole = 2 << 20;
  return available_threads() == 1 && size * features * int64_t{sizeof(T)} > kLargestWhole
             ? kPassDepth
             : std::max<int64_t>(size, 1);
}

/// Some rows of the input, gathered once for many classes.
template <typename T>
class InputPanel {
 public:
  void gather(const Batch<T>& batch, std::span<const int64_t> rows, const T* scales) {
    const auto size = static_cast<int64_t>(rows.size());
    inputs_.reshape(size, batch.features(), batch.rounds);
    scales_.resize(size);
    std::ranges::transform(rows, scales_.begin(), [&](int64_t row) { return scales[row]; });
    const auto row = [&](int64_t i) { return rows[std::min(i, size - 1)]; };
    const int64_t used = batch.rounds ? at::divup(size, 2) : size;
    at::parallel_for(0, used, grain_for(2 * batch.features()), [&](int64_t begin, int64_t end) {
      // An odd row out is paired with itself, and the coefficients have a 0 there.
      for (int64_t i = begin; i < end; ++i) {
        if (!batch.rounds) {
          inputs_.set_row(i, {batch.input_of(row(i)), scales_[i]},
                          {{batch.input_of(row(i + kAhead / 2))}, sizeof(Vec<T>)});
        } else if (batch.words == nullptr) {
          inputs_.pair_rows(
              i, batch.input_of(row(2 * i)), batch.input_of(row(2 * i + 1)),
              {{batch.input_of(row(2 * i + 4)), batch.input_of(row(2 * i + 5))}, sizeof(Vec<T>)});
        } else {
          inputs_.interleave_rows(
              i, words_of(batch, row(2 * i)), words_of(batch, row(2 * i + 1)),
              {{words_of(batch, row(2 * i + 4)), words_of(batch, row(2 * i + 5))}, sizeof(Vec<T>)});
        }
      }
    });
    for (int64_t i = used; batch.rounds && !has_own_bfloat16_product() && i < paired_size(size); ++i) {
      inputs_.clear_row(i);
    }
  }

  /// The gradients of `count` <= kBlockRows classes from the gathered rows in [begin, end). coefficients(i)
  /// points at row i's coefficients for those classes. weights[k] += (or =) the sum over rows of coefficient
  /// x scale x input, unless `weights` is null; biases[k] likewise, without the input.
  template <typename Coefficients>
  void class_gradients(int64_t begin, int64_t end, const Coefficients& coefficients, int64_t count,
                       T* const* weights, T* biases, bool accumulate) const {
    // The product walks down columns of the coefficients, so it gets a compact copy of them, piece by piece.
    const int64_t stride = round_up(count, kLanes<T>);
    const bool rounds = inputs_.is_paired();
    const Buffer<T> piece(std::min(end - begin, kPieceRows) * stride);
    const RowPointers<const T> columns(count, [&](int64_t k) { return piece.get() + k; });
    if (!accumulate) {
      std::fill_n(biases, count, T(0));
    }
    for (int64_t first = begin; first < end; first += kPieceRows) {
      const int64_t last = std::min(first + kPieceRows, end);
      for (int64_t i = first; i < last; i += 2) {
        const bool alone = i + 1 == last;
        Lookahead<2> upcoming{
            {coefficients(std::min(i + kAhead, end - 1)), coefficients(std::min(i + kAhead + 1, end - 1))},
            sizeof(Vec<T>)};
        upcoming();
        const std::array<const T*, 2> from{coefficients(i), coefficients(alone ? i : i + 1)};
        const std::array scale{Vec<T>(scales_[i]), Vec<T>(alone ? 0 : scales_[i + 1])};
        T* const to = &piece[(i - first) / (rounds ? 2 : 1) * stride];
        for_each_vector<T>(count, [&](int64_t k, int64_t n) SAMPLED_INLINE {
          upcoming();
          const std::array values{load(from[0] + k, n), alone ? Vec<T>(0) : load(from[1] + k, n)};
          store(at::vec::fmadd(values[1], scale[1], at::vec::fmadd(values[0], scale[0], load(biases + k, n))),
                biases + k, n);
          if (!rounds) {
            values[1].store(to + (alone ? 0 : stride) + k);
            values[0].store(to + k);
          } else if constexpr (std::is_same_v<T, float>) {
            paired(values[0] * scale[0], values[1] * scale[1]).store(to + k);
          }
        });
      }
      if (weights != nullptr) {
        multiply(columns.left(stride, rounds), inputs_, first, last, weights, accumulate || first > begin);
      }
    }
  }

 private:
  static constexpr int64_t kPieceRows = 256;
  static constexpr int64_t kAhead = 8;

  // [rows, D], each times its scale. If they are rounded the coefficients take the scales instead, so that an
  // input in bfloat16 stays exact, and a word holds two neighbouring rows.
  Packed<T> inputs_;
  std::vector<T> scales_;
};

/// Calls make_worker()(group) for each group of `work` multiply-adds. Threads take whole groups if there are
/// enough to go round. Otherwise groups take turns, and the loops inside them are the parallel ones.
template <typename MakeWorker>
void for_each_group(int64_t groups, int64_t work, const MakeWorker& make_worker) {
  const auto make_loop = [&] {
    return [worker = make_worker()](int64_t begin, int64_t end) mutable {
      for (int64_t group = begin; group < end; ++group) {
        worker(group);
      }
    };
  };
  if (groups >= 4 * available_threads() || groups % available_threads() == 0) {
    parallel_tasks(groups, grain_for(work / kLanes<float>), make_loop);
  } else {
    make_loop()(0, groups);
  }
}

/// Calls visit(begin, end) in parallel for blocks of at most kBlockRows rows, each of `work` multiply-adds.
template <typename Visit>
void for_each_block(int64_t rows, int64_t work, const Visit& visit) {
  const int64_t worthwhile = round_up(grain_for(work / kLanes<float>), kTileRows);
  const int64_t block = std::min(std::max(even_share(rows, kBlockRows, kTileRows), worthwhile), kBlockRows);
  parallel_tasks(rows, block, [&] { return std::cref(visit); });
}

}  // namespace sampled::cpu::CPU_CAPABILITY
