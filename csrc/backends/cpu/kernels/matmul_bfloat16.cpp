// The product of matmul.h with both operands rounded to bfloat16, and sums in float32.
#include "backends/cpu/bfloat16_product.h"
#include "backends/cpu/kernels/matmul.h"

namespace sampled::cpu::CPU_CAPABILITY {
namespace {

/// AMX works on tiles of this many rows, and ATen generates code for each shape, so shapes are padded.
constexpr int64_t kRowUnit = 16;

/// Fills words [padded_rows, stride] with `depth` elements of each row, from element `first` on, and zeros.
void pair_left(LeftOperand<float> left, int64_t first, int64_t depth, int64_t padded_rows, int64_t stride,
               float* words) {
  constexpr int64_t kWidth = kLanes<float>;
  const int64_t rows = std::ssize(left.rows);
  const auto read = [](const float* from, int64_t count) SAMPLED_INLINE {
    return count <= 0 ? Vec<float>(0) : rounded(load(from, std::min(count, kLanes<float>)));
  };
  int64_t i = 0;
  for (; left.step == 1 && i < rows; ++i) {
    const float* from = left.rows[i] + first;
    for (int64_t p = 0; p < depth; p += kPairedDepth) {
      paired(read(from + p, depth - p), read(from + p + kWidth, depth - p - kWidth))
          .store(words + i * stride + p / 2);
    }
  }
  for (; i < rows; i += kWidth) {
    const auto column = [&, from = left.rows[i] + first * left.step](int64_t p)
                            SAMPLED_INLINE { return read(from + p * left.step, p < depth ? rows - i : 0); };
    for (int64_t p = 0; p < depth; p += kPairedDepth) {
      store_transposed([&](int64_t j)
                           SAMPLED_INLINE { return paired(column(p + j), column(p + j + kWidth)); },
                       words + i * stride + p / 2, stride);
    }
  }
  std::fill(words + i * stride, words + padded_rows * stride, 0);
}

}  // namespace

void multiply_bfloat16(LeftOperand<float> left, const Packed<float>& right, int64_t begin, int64_t end,
                       float* const* result, bool accumulate) {
  const int64_t rows = std::ssize(left.rows);
  const int64_t padded_rows = round_up(rows, kRowUnit);
  const Buffer<float> words(padded_rows * kPassDepth / 2);
  const Buffer<float> sums(padded_rows * kStrip<float>);
  for (int64_t pass = begin; pass < end; pass += kPassDepth) {
    const int64_t depth = std::min(kPassDepth, end - pass);
    const int64_t padded_depth = round_up(depth, kPairedDepth);
    pair_left(left, pass - begin, depth, padded_rows, padded_depth / 2, words.get());
    const bool adds = accumulate || pass > begin;
    for (int64_t column = 0; column < right.columns(); column += kStrip<float>) {
      bfloat16_product(
          {padded_rows, kStrip<float>, padded_depth, words.get(), right.at(pass / 2, column), sums.get()});
      const int64_t columns = std::min(kStrip<float>, right.columns() - column);
      for (int64_t i = 0; i < rows; ++i) {
        const float* from = &sums[i * kStrip<float>];
        float* to = result[i] + column;
        for_each_vector<float>(columns, [&](int64_t j, int64_t n) SAMPLED_INLINE {
          prefetch_line(to + j + kStrip<float>);
          store(adds ? Vec<float>::loadu(from + j) + load(to + j, n) : Vec<float>::loadu(from + j), to + j,
                n);
        });
      }
    }
  }
  finish_bfloat16_products();
}

}  // namespace sampled::cpu::CPU_CAPABILITY
