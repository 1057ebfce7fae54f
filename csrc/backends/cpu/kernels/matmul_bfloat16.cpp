// The product of matmul.h with both operands rounded to bfloat16, and sums in float32.
#include <bit>

#include "backends/cpu/bfloat16_product.h"
#include "backends/cpu/kernels/matmul.h"

namespace sampled::cpu::CPU_CAPABILITY {
namespace {

// The instructions work on tiles of this size, and ATen generates code for each shape, so shapes are padded.
constexpr int64_t kRowUnit = 16;
constexpr int64_t kDepthUnit = 32;
constexpr int64_t kBfloat16PassDepth = 256;

/// To nearest, ties to even, without a branch.
uint16_t round_to_bfloat16(float value) {
  const auto bits = std::bit_cast<uint32_t>(value);
  return std::isnan(value) ? 0x7fc0 : static_cast<uint16_t>((bits + 0x7fff + (bits >> 16 & 1)) >> 16);
}

int64_t strip_size(const Packed<float>& packed) {
  return round_up(packed.depth(), kDepthUnit) * kStrip<float>;
}

}  // namespace

Buffer<uint16_t> pack_bfloat16(const Packed<float>& packed) {
  const int64_t strips = at::divup(packed.columns(), kStrip<float>);
  Buffer<uint16_t> result(strips * strip_size(packed));
  at::parallel_for(0, strips, grain_for(strip_size(packed)), [&](int64_t begin, int64_t end) {
    const std::array<float, kStrip<float>> zeros{};
    for (int64_t strip = begin; strip < end; ++strip) {
      const int64_t column = strip * kStrip<float>;
      const int64_t columns = std::min(kStrip<float>, packed.columns() - column);
      const auto row = [&](int64_t p) { return p < packed.depth() ? packed.at(p, column) : zeros.data(); };
      for (int64_t p = 0; p < round_up(packed.depth(), kDepthUnit); p += 2) {
        uint16_t* to = &result[strip * strip_size(packed) + p * kStrip<float>];
        const float* even = row(p);
        const float* odd = row(p + 1);
        for (int64_t j = 0; j < columns; ++j) {
          to[2 * j] = round_to_bfloat16(even[j]);
          to[2 * j + 1] = round_to_bfloat16(odd[j]);
        }
        std::fill(to + 2 * columns, to + 2 * kStrip<float>, 0);
      }
    }
  });
  return result;
}

void multiply_bfloat16(LeftOperand<float> left, const Packed<float>& right, int64_t begin, int64_t end,
                       float* const* result, bool accumulate) {
  const int64_t rows = std::ssize(left.rows);
  const int64_t padded_rows = round_up(rows, kRowUnit);
  const int64_t stride = round_up(right.columns(), kStrip<float>) + kLanes<float>;
  const Buffer<uint16_t> rounded(padded_rows * kBfloat16PassDepth);
  const Buffer<float> sums(padded_rows * stride);
  const Buffer<float> transposed(left.step == 1 ? 0 : padded_rows * kBfloat16PassDepth);
  for (int64_t pass = begin; pass < end; pass += kBfloat16PassDepth) {
    const int64_t depth = std::min(kBfloat16PassDepth, end - pass);
    const int64_t padded_depth = round_up(depth, kDepthUnit);
    if (left.step != 1) {
      for (int64_t i = 0; i < rows; i += kLanes<float>) {
        for (int64_t p = 0; p < depth; p += kLanes<float>) {
          at::vec::transpose_mxn<float>(left.rows[i] + (pass - begin + p) * left.step, left.step,
                                        &transposed[i * kBfloat16PassDepth + p], kBfloat16PassDepth,
                                        std::min(kLanes<float>, depth - p),
                                        std::min(kLanes<float>, rows - i));
        }
      }
    }
    std::fill_n(rounded.get(), padded_rows * padded_depth, 0);
    for (int64_t i = 0; i < rows; ++i) {
      const float* from =
          left.step == 1 ? left.rows[i] + (pass - begin) : &transposed[i * kBfloat16PassDepth];
      std::transform(from, from + depth, &rounded[i * padded_depth], round_to_bfloat16);
    }
    for (int64_t column = 0; column < right.columns(); column += kStrip<float>) {
      const uint16_t* strip = right.bfloat16() + column / kStrip<float> * strip_size(right);
      bfloat16_product({padded_rows, kStrip<float>, padded_depth, rounded.get(), strip + pass * kStrip<float>,
                        &sums[column], stride, pass > begin});
    }
  }
  finish_bfloat16_products();
  for (int64_t i = 0; i < rows && begin < end; ++i) {
    (accumulate ? add_scaled<float> : scale<float>)(&sums[i * stride], 1, result[i], right.columns());
  }
}

}  // namespace sampled::cpu::CPU_CAPABILITY
