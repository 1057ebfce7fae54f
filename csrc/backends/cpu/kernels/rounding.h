// Rounds to bfloat16 and pairs the results, as the processor's matrix instructions take them.
//
// They multiply 32-bit words that each hold two numbers along the depth. The order of the depth is free if
// both operands agree, so a word holds the numbers p and p + kLanes of each run of kPairedDepth. Pairing is
// then lane by lane, and a word moves through a transposition as a float does.
#pragma once

#include <cstring>

#include "backends/cpu/kernels/vectors.h"

namespace sampled::cpu::CPU_CAPABILITY {

inline constexpr int64_t kPairedDepth = 2 * kLanes<float>;

using Words [[gnu::vector_size(kLanes<float> * sizeof(float))]] = uint32_t;
using SignedWords [[gnu::vector_size(sizeof(Words))]] = int32_t;

template <typename To, typename From>
C10_ALWAYS_INLINE To same_bits(const From& from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(static_cast<void*>(&to), &from, sizeof(To));
  return to;
}

/// The nearest bfloat16, with ties to even, as a float.
C10_ALWAYS_INLINE Vec<float> rounded(const Vec<float>& values) {
  const auto bits = same_bits<Words>(values);
  // A carry could turn a NaN into a number.
  const auto is_nan = same_bits<Words>(same_bits<SignedWords>(bits & 0x7fffffff) > 0x7f800000);
  return same_bits<Vec<float>>(((bits + 0x7fff + (bits >> 16 & 1)) | is_nan) & 0xffff0000);
}

/// The words of two vectors that are rounded.
C10_ALWAYS_INLINE Vec<float> paired(const Vec<float>& first, const Vec<float>& second) {
  return same_bits<Vec<float>>(same_bits<Words>(first) >> 16 | same_bits<Words>(second));
}

/// Transposes the square whose row i is row(i), to rows that are `stride` apart.
template <typename Row>
C10_ALWAYS_INLINE void store_transposed(const Row& row, float* to, int64_t stride) {
  std::array<float, kLanes<float> * kLanes<float>> square;
  for (int64_t i = 0; i < kLanes<float>; ++i) {
    row(i).store(&square[i * kLanes<float>]);
  }
  at::vec::transpose_mxn<float, kLanes<float>, kLanes<float>>(square.data(), kLanes<float>, to, stride);
}

}  // namespace sampled::cpu::CPU_CAPABILITY
