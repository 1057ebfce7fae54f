// A matrix product for one thread, whose operands and result are rows anywhere in memory. Each element is
// summed in an order that depends on the depth alone, so any split of the rows among threads gives the same
// bits.
#pragma once

#include <span>

#include "backends/cpu/kernels/rounding.h"
#include "backends/cpu/memory.h"
#include "backends/cpu/parallel.h"

namespace sampled::cpu::CPU_CAPABILITY {

/// The tile of sums that stays in registers: 24 of 32, or 12 of 16.
inline constexpr int kTileRows = 6;
#if defined(CPU_CAPABILITY_AVX512) || defined(__aarch64__)
inline constexpr int kTileVectors = 4;
#elif defined(CPU_CAPABILITY_AVX2)
inline constexpr int kTileVectors = 2;
#else
inline constexpr int kTileVectors = 1;  // A baseline vector takes two registers.
#endif

template <typename T>
inline constexpr int64_t kStrip = kTileVectors * kLanes<T>;

/// The most rows worth passing to one product: with a piece of the right operand they fit the second-level
/// cache.
inline constexpr int64_t kBlockRows = 24 * kTileRows;

/// The depth of one pass over the result. A piece of a strip this deep stays in cache while all rows go by. A
/// product that is cut at multiples of it gives the same bits.
inline constexpr int64_t kPassDepth = 512;

/// A right operand [depth, columns], stored as strips of kStrip columns so that a tile reads it in order.
template <typename T>
class Packed {
 public:
  /// Changes the shape and forgets the contents. Rows up to a whole vector past `depth` may be written. With
  /// `paired`, the rows are words of rounding.h, and products run on the processor's bfloat16 instructions.
  void reshape(int64_t depth, int64_t columns, bool paired = false) {
    depth_ = depth;
    columns_ = columns;
    paired_ = paired;
    strip_size_ = (paired ? paired_size(depth) : round_up(depth, kLanes<T>)) * kStrip<T>;
    if (const int64_t size = strip_size_ * at::divup(columns, kStrip<T>); size > capacity_) {
      data_ = Buffer<T>(size);
      capacity_ = size;
    }
  }

  int64_t depth() const { return depth_; }
  int64_t columns() const { return columns_; }
  bool is_paired() const { return paired_; }

  T* at(int64_t row, int64_t column) const {
    return data_.get() + column / kStrip<T> * strip_size_ + row * kStrip<T> + column % kStrip<T>;
  }

  void set_row(int64_t row, const Term<T>& values, Lookahead<1> upcoming) {
    set_vectors(row,
                [&, from = values.row, factor = Vec<T>(values.weight)](int64_t i, int64_t n) SAMPLED_INLINE {
                  upcoming();
                  return load(from + i, n) * factor;
                });
  }

  void clear_row(int64_t row) {
    set_vectors(row, [](int64_t /*i*/, int64_t /*n*/) SAMPLED_INLINE { return Vec<T>(0); });
  }

  /// Sets a row of words to the pairs of two rows of numbers.
  void pair_rows(int64_t row, const T* first, const T* second, Lookahead<2> upcoming) {
    if constexpr (std::is_same_v<T, float>) {
      set_vectors(row, [&](int64_t i, int64_t n) SAMPLED_INLINE {
        upcoming();
        return paired(load(first + i, n), load(second + i, n));
      });
    }
  }

  /// The same for two rows that pair_row has made words.
  void interleave_rows(int64_t row, const T* first, const T* second, Lookahead<2> upcoming = {}) {
    if constexpr (std::is_same_v<T, float>) {
      set_vectors(row, [&](int64_t i, int64_t /*n*/) SAMPLED_INLINE {
        const int64_t word = i / kPairedDepth * kLanes<T>;
        const auto a = same_bits<Words>(Vec<T>::loadu(first + word));
        const auto b = same_bits<Words>(Vec<T>::loadu(second + word));
        if (i % kPairedDepth != 0) {
          return same_bits<Vec<T>>(a >> 16 | (b & 0xffff0000));
        }
        if (upcoming.step != 0) {
          upcoming();
        }
        return same_bits<Vec<T>>((a & 0xffff) | b << 16);
      });
    }
  }

  /// Sets a vector's worth of columns, from `column` on, to rows that are `stride` apart. Their elements or
  /// words from i on are at locate(i).
  template <typename Locate>
  void set_transposed(int64_t column, const Locate& locate, int64_t stride) {
    for (int64_t i = 0; i < (paired_ ? paired_size(depth_) : depth_); i += kLanes<T>) {
      at::vec::transpose_mxn<T, kLanes<T>, kLanes<T>>(locate(i), stride, at(i, column), kStrip<T>);
    }
  }

 private:
  /// make(column, count) gives each vector of a row. The stores could alias any member, so it reads them
  /// once.
  template <typename Make>
  C10_ALWAYS_INLINE void set_vectors(int64_t row, const Make& make) {
    const int64_t columns = columns_;
    const int64_t strip_size = strip_size_;
    T* to = at(row, 0);
    int64_t column = 0;
    for (; column + kStrip<T> <= columns; column += kStrip<T>, to += strip_size) {
      const int64_t first = column / kStrip<T> * kStrip<T>;
      unrolled<kTileVectors>(
          [&](auto v) SAMPLED_INLINE { make(first + v * kLanes<T>, kLanes<T>).store(to + v * kLanes<T>); });
    }
    for (; column < columns; column += kLanes<T>, to += kLanes<T>) {
      make(column, std::min(kLanes<T>, columns - column)).store(to);
    }
  }

  Buffer<T> data_;
  bool paired_ = false;
  int64_t capacity_ = 0;
  int64_t depth_ = 0;
  int64_t columns_ = 0;
  int64_t strip_size_ = 0;
};

/// A left operand: element (i, p) is rows[i][p * step]. With a step above 1, it is a transposed array: row i
/// + 1 starts one element after row i.
template <typename T>
struct LeftOperand {
  std::span<const T* const> rows;
  int64_t step = 1;
  bool paired = false;  ///< Whether it holds words, paired as those of the right operand are.
};

/// result[i] = left[i] x right, or result[i] += that. `left` meets the rows of `right` in [begin, end).
template <typename T>
void multiply(LeftOperand<T> left, const Packed<T>& right, int64_t begin, int64_t end, T* const* result,
              bool accumulate);

/// The two ways in which multiply goes on if `right` is paired. The second counts its depth in words.
void multiply_bfloat16(LeftOperand<float> left, const Packed<float>& right, int64_t begin, int64_t end,
                       float* const* result, bool accumulate);
void multiply_words(LeftOperand<float> left, const Packed<float>& right, int64_t begin, int64_t end,
                    float* const* result, bool accumulate);

}  // namespace sampled::cpu::CPU_CAPABILITY
