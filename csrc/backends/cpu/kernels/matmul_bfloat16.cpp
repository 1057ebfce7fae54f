// The product of matmul.h with both operands rounded to bfloat16, and sums in float32.
#include "backends/cpu/bfloat16_product.h"
#include "backends/cpu/kernels/matmul.h"

namespace sampled::cpu::CPU_CAPABILITY {
namespace {

/// AMX works on tiles of this many rows, and ATen generates code for each shape, so shapes are padded.
constexpr int64_t kRowUnit = 16;

/// Fills words [rows, paired_size(depth)] with `depth` elements of each row, from element `first` on, and
/// zeros.
void pair_left(LeftOperand<float> left, int64_t first, int64_t depth, float* words) {
  constexpr int64_t kWidth = kLanes<float>;
  const int64_t rows = std::ssize(left.rows);
  const int64_t stride = paired_size(depth);
  const int64_t used = at::divup(depth, 2);
  for (int64_t i = 0; i < rows; i += left.step == 1 ? 1 : kWidth) {
    if (!left.paired) {
      pair_row({left.rows[i] + first, 1}, depth, words + i * stride);
    } else if (left.step == 1) {
      std::copy_n(left.rows[i] + first / 2, used, words + i * stride);
    } else {
      at::vec::transpose_mxn(left.rows[i] + first / 2 * left.step, left.step, words + i * stride, stride,
                             static_cast<int>(used), static_cast<int>(std::min(kWidth, rows - i)));
    }
  }
  for (int64_t i = 0; left.paired && i < rows; ++i) {
    std::fill(words + i * stride + used, words + (i + 1) * stride, 0);
  }
}

/// One pass, through bfloat16_product.
void multiply_in_library(LeftOperand<float> left, int64_t first, const Packed<float>& right, int64_t pass,
                         int64_t depth, float* const* result, bool accumulate) {
  const int64_t rows = std::ssize(left.rows);
  const int64_t padded_rows = round_up(rows, kRowUnit);
  const int64_t stride = paired_size(depth);
  const Buffer<float> words(padded_rows * stride);
  const Buffer<float> sums(padded_rows * kStrip<float>);
  pair_left(left, first, depth, words.get());
  std::fill(&words[rows * stride], &words[padded_rows * stride], 0);
  for (int64_t column = 0; column < right.columns(); column += kStrip<float>) {
    const int64_t columns = std::min(kStrip<float>, right.columns() - column);
    bfloat16_product({padded_rows, round_up(columns, kLanes<float>), 2 * stride, kStrip<float>, words.get(),
                      right.at(pass / 2, column), sums.get()});
    for (int64_t i = 0; i < rows; ++i) {
      const float* from = &sums[i * kStrip<float>];
      float* to = result[i] + column;
      for_each_vector<float>(columns, [&](int64_t j, int64_t n) SAMPLED_INLINE {
        prefetch_line(to + j + kStrip<float>);
        const Vec<float> sum = Vec<float>::loadu(from + j);
        store(accumulate ? sum + load(to + j, n) : sum, to + j, n);
      });
    }
  }
}

}  // namespace

void multiply_bfloat16(LeftOperand<float> left, const Packed<float>& right, int64_t begin, int64_t end,
                       float* const* result, bool accumulate) {
#ifdef CPU_CAPABILITY_AVX512
  if (has_own_bfloat16_product()) {
    if (left.paired) {
      multiply_words(left, right, begin / 2, at::divup(end, 2), result, accumulate);
      return;
    }
    const int64_t rows = std::ssize(left.rows);
    const Buffer<float> words(rows * paired_size(std::min(kPassDepth, end - begin)));
    std::array<const float*, kBlockRows> starts;
    for (int64_t pass = begin; pass < end; pass += kPassDepth) {
      const int64_t depth = std::min(kPassDepth, end - pass);
      pair_left(left, pass - begin, depth, words.get());
      for (int64_t i = 0; i < rows; ++i) {
        starts[i] = &words[i * paired_size(depth)];
      }
      multiply_words({std::span(starts).first(rows)}, right, pass / 2, pass / 2 + paired_size(depth), result,
                     accumulate || pass > begin);
    }
    return;
  }
#endif
  for (int64_t pass = begin; pass < end; pass += kPassDepth) {
    multiply_in_library(left, pass - begin, right, pass, std::min(kPassDepth, end - pass), result,
                        accumulate || pass > begin);
  }
  finish_bfloat16_products();
}

}  // namespace sampled::cpu::CPU_CAPABILITY
