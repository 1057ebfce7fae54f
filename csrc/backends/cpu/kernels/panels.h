// The three matrix products of a linear layer, between some rows of the input and some classes. The sampled
// losses and the exact ones both stand on them.
#pragma once

#include <vector>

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

  T* operator[](int64_t i) const { return rows_[i]; }
  T* const* data() const { return rows_.data(); }
  LeftOperand<std::remove_const_t<T>> left(int64_t step = 1) const {
    return {{rows_.data(), size_t(size_)}, step};
  }

 private:
  std::array<T*, kBlockRows> rows_;
  int64_t size_;
};

/// The vectors of some classes, gathered once for many rows.
template <typename T>
class ClassPanel {
 public:
  /// Slot k holds class ids[k], or nothing if that is -1. `summed` prepares for add_weighted, and
  /// `multiplied` for multiply_inputs.
  void gather(const Classes<T>& classes, std::span<const int64_t> ids, bool summed, bool multiplied = true) {
    const auto size = static_cast<int64_t>(ids.size());
    by_feature_.reshape(multiplied ? classes.features() : 0, size);
    by_class_.reshape(summed ? size : 0, classes.features());
    offsets_.resize(round_up(size, kLanes<T>));
    originals_ = {};
    // Reading a row from memory takes several times as long as reading it from a cache.
    at::parallel_for(0, at::divup(size, kLanes<T>), grain_for(4 * kLanes<T> * classes.features()),
                     [&](int64_t begin, int64_t end) {
                       gather_slots(classes, ids, begin * kLanes<T>, end * kLanes<T>, summed);
                     });
  }

  /// Adds a slot that repeats each of the slots `originals`, and shares its products.
  void repeat(std::span<const uint32_t> originals) {
    originals_ = originals;
    offsets_.resize(by_feature_.columns());
    for (const uint32_t original : originals) {
      offsets_.push_back(offsets_[original]);
    }
    offsets_.resize(round_up(std::ssize(offsets_), kLanes<T>));
  }

  void use_bfloat16() {
    by_feature_.use_bfloat16();
    by_class_.use_bfloat16();
  }

  /// What finish_scores adds to the product of a slot: at first its bias, or -infinity if it is empty.
  T& offset(int64_t slot) { return offsets_[slot]; }

  /// products[i][k] = inputs[i] . the vector of slot k.
  void multiply_inputs(const RowPointers<const T>& inputs, const RowPointers<T>& products) const {
    multiply(inputs.left(), by_feature_, 0, by_feature_.depth(), products.data(), /*accumulate=*/false);
  }

  /// Turns a row of products into scores plus `shift`.
  void finish_scores(T* products, T shift = 0) const {
    T* repeat = products + by_feature_.columns();
    for (const uint32_t original : originals_) {
      *repeat++ = products[original];
    }
    for_each_vector<T>(repeat - products, [&](int64_t i, int64_t n) {
      store(load(products + i, n) + (Vec<T>::loadu(&offsets_[i]) + Vec<T>(shift)), products + i, n);
    });
  }

  /// Moves the coefficients of a row's repeats to the slots that they repeat.
  void merge_repeats(T* coefficients) const {
    T* repeat = coefficients + by_feature_.columns();
    for (const uint32_t original : originals_) {
      coefficients[original] += std::exchange(*repeat++, T(0));
    }
  }

  /// sums[i] += the sum over slots of coefficients[i][k] times the vector of slot k.
  void add_weighted(const RowPointers<T>& coefficients, const RowPointers<T>& sums) const {
    multiply(coefficients.left(), by_class_, 0, by_class_.depth(), sums.data(), /*accumulate=*/true);
  }

 private:
  static constexpr int64_t kAhead = 4;

  void gather_slots(const Classes<T>& classes, std::span<const int64_t> ids, int64_t begin, int64_t end,
                    bool summed) {
    const auto class_of = [&](int64_t k) { return k < std::ssize(ids) ? ids[k] : -1; };
    for (int64_t k = begin; k < end; ++k) {
      classes.weights().touch(std::max<int64_t>(class_of(k), 0));
      offsets_[k] = class_of(k) < 0 ? -kInfinity<T> : classes.bias(ids[k]);
    }
    const Buffer<T> buffer(classes.features());
    Packed<T> passing;
    passing.reshape(summed ? 0 : kLanes<T>, classes.features());
    Packed<T>& rows = summed ? by_class_ : passing;
    for (int64_t first = begin; first < end; first += kLanes<T>) {
      const int64_t first_row = summed ? first : 0;
      for (int64_t k = first; k < first + kLanes<T>; ++k) {
        if (class_of(k) < 0) {
          rows.clear_row(first_row + k - first);
        } else {
          rows.set_row(first_row + k - first, classes.vector(ids[k], buffer.get()),
                       classes.weights().lookahead(std::max<int64_t>(class_of(k + kAhead), 0)));
        }
      }
      by_feature_.set_transposed(first, rows, first_row);
    }
  }

  Packed<T> by_feature_;  // [D, slots]
  Packed<T> by_class_;    // [slots, D]
  std::vector<T> offsets_;
  std::span<const uint32_t> originals_;
};

/// Some rows of the input, gathered once for many classes.
template <typename T>
class InputPanel {
 public:
  void gather(const Batch<T>& batch, std::span<const int64_t> rows, const T* scales) {
    const auto size = static_cast<int64_t>(rows.size());
    inputs_.reshape(size, batch.features());
    scales_.resize(size);
    at::parallel_for(0, size, grain_for(2 * batch.features()), [&](int64_t begin, int64_t end) {
      for (int64_t i = begin; i < end; ++i) {
        scales_[i] = scales[rows[i]];
        inputs_.set_row(i, {batch.input_of(rows[i]), scales_[i]},
                        {{batch.input_of(rows[std::min(i + kAhead / 2, end - 1)])}, sizeof(Vec<T>)});
      }
    });
  }

  void use_bfloat16() { inputs_.use_bfloat16(); }

  /// The gradients of `count` <= kBlockRows classes from the gathered rows in [begin, end). coefficients(i)
  /// points at row i's coefficients for those classes. weights[k] += (or =) the sum over rows of coefficient
  /// x scale x input, unless `weights` is null; biases[k] likewise, without the input.
  template <typename Coefficients>
  void class_gradients(int64_t begin, int64_t end, const Coefficients& coefficients, int64_t count,
                       T* const* weights, T* biases, bool accumulate) const {
    // The product walks down columns of the coefficients, so it gets a compact copy of them, piece by piece.
    const int64_t stride = round_up(count, kLanes<T>);
    const Buffer<T> piece(std::min(end - begin, kPieceRows) * stride);
    const RowPointers<const T> columns(count, [&](int64_t k) { return piece.get() + k; });
    if (!accumulate) {
      std::fill_n(biases, count, T(0));
    }
    for (int64_t first = begin; first < end; first += kPieceRows) {
      const int64_t last = std::min(first + kPieceRows, end);
      for (int64_t i = first; i < last; ++i) {
        Lookahead<1> upcoming{{coefficients(std::min(i + kAhead, end - 1))}, sizeof(Vec<T>)};
        upcoming();
        const T* from = coefficients(i);
        const Vec<T> scale(scales_[i]);
        for_each_vector<T>(count, [&](int64_t k, int64_t n) {
          upcoming();
          const Vec<T> values = load(from + k, n);
          values.store(&piece[(i - first) * stride + k]);
          store(at::vec::fmadd(values, scale, load(biases + k, n)), biases + k, n);
        });
      }
      if (weights != nullptr) {
        multiply(columns.left(stride), inputs_, first, last, weights, accumulate || first > begin);
      }
    }
  }

 private:
  static constexpr int64_t kPieceRows = 256;
  static constexpr int64_t kAhead = 8;

  Packed<T> inputs_;  // [rows, D], each times its scale.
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
