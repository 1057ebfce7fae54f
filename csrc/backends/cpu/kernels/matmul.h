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
    strip_size_ = (paired ? round_up(depth, kPairedDepth) / 2 : round_up(depth, kLanes<T>)) * kStrip<T>;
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

  void set_row(int64_t row, const Term<T>& values, Lookahead<1> upcoming, bool rounds) {
    const auto set = [&](const auto& finish) SAMPLED_INLINE {
      for_each_vector<T>(columns_, [&](int64_t i, int64_t n) SAMPLED_INLINE {
        upcoming();
        finish(load(values.row + i, n) * Vec<T>(values.weight)).store(at(row, i));
      });
    };
    if constexpr (std::is_same_v<T, float>) {
      if (rounds) {
        return set([](const Vec<T>& value) SAMPLED_INLINE { return rounded(value); });
      }
    }
    set([](const Vec<T>& value) SAMPLED_INLINE { return value; });
  }

  void clear_row(int64_t row) {
    for_each_vector<T>(columns_, [&](int64_t i, int64_t /*n*/) { Vec<T>(0).store(at(row, i)); });
  }

  /// Sets kPairedDepth rows of a paired operand, from `row` on, to the rounded rows of `other`.
  void set_paired(int64_t row, const Packed& other) {
    if constexpr (std::is_same_v<T, float>) {
      for (int64_t j = 0; j < columns_; j += kLanes<T>) {
        const float* from = other.at(0, j);
        float* to = at(row / 2, j);
        for (int64_t i = 0; i < kLanes<T> * kStrip<T>; i += kStrip<T>) {
          paired(Vec<T>::loadu(from + i), Vec<T>::loadu(from + i + kLanes<T> * kStrip<T>)).store(to + i);
        }
      }
    }
  }

  /// Sets a vector's worth of columns, from `column` on, to the rows of `other` from `row` on.
  void set_transposed(int64_t column, const Packed& other, int64_t row) {
    if constexpr (std::is_same_v<T, float>) {
      for (int64_t p = 0; paired_ && p < depth_; p += kPairedDepth) {
        const float* first = other.at(row, p);
        const float* second = p + kLanes<T> < depth_ ? other.at(row, p + kLanes<T>) : nullptr;
        store_transposed(
            [&](int64_t i) SAMPLED_INLINE {
              return paired(Vec<T>::loadu(first + i * kStrip<T>),
                            second == nullptr ? Vec<T>(0) : Vec<T>::loadu(second + i * kStrip<T>));
            },
            at(p / 2, column), kStrip<T>);
      }
    }
    for (int64_t i = 0; !paired_ && i < depth_; i += kLanes<T>) {
      at::vec::transpose_mxn<T, kLanes<T>, kLanes<T>>(other.at(row, i), kStrip<T>, at(i, column), kStrip<T>);
    }
  }

 private:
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
};

/// result[i] = left[i] x right, or result[i] += that. `left` meets the rows of `right` in [begin, end).
template <typename T>
void multiply(LeftOperand<T> left, const Packed<T>& right, int64_t begin, int64_t end, T* const* result,
              bool accumulate);

void multiply_bfloat16(LeftOperand<float> left, const Packed<float>& right, int64_t begin, int64_t end,
                       float* const* result, bool accumulate);

}  // namespace sampled::cpu::CPU_CAPABILITY
