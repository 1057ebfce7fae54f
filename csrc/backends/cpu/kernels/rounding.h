// Rounds to bfloat16 and pairs the results, as the processor's matrix instructions take them.
//
// They multiply 32-bit words that each hold two numbers along the depth. The order of the depth is free if
// both operands agree, so the words of a row hold the numbers p and p + kLanes of each run of kPairedDepth.
// Pairing is then lane by lane, and a word moves through a transposition as a float does.
#pragma once

#include <cstring>

#include "backends/cpu/kernels/vectors.h"
#include "backends/cpu/parallel.h"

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

/// The words of two vectors, each rounded to the nearest bfloat16, with ties to even.
C10_ALWAYS_INLINE Vec<float> paired(const Vec<float>& first, const Vec<float>& second) {
#ifdef CPU_CAPABILITY_AVX512
  if (__builtin_cpu_supports("avx512bf16")) {  // The unit is not compiled for it, so it has no intrinsic.
    static constexpr auto kInterleave = [] {
      std::array<uint16_t, kPairedDepth> places{};
      for (uint16_t i = 0; i < kPairedDepth; ++i) {
        places[i] = i / 2 + i % 2 * kLanes<float>;
      }
      return places;
    }();
    __m512i halves;
    asm("vcvtne2ps2bf16 %1, %2, %0" : "=v"(halves) : "v"(__m512(first)), "v"(__m512(second)));
    return _mm512_castsi512_ps(_mm512_permutexvar_epi16(same_bits<__m512i>(kInterleave), halves));
  }
#endif
  const auto rounded = [](const Vec<float>& values) SAMPLED_INLINE {
    const auto bits = same_bits<Words>(values);
    // A carry could turn a NaN into a number.
    const auto is_nan = same_bits<Words>(same_bits<SignedWords>(bits & 0x7fffffff) > 0x7f800000);
    return (bits + 0x7fff + (bits >> 16 & 1)) | is_nan;
  };
  return same_bits<Vec<float>>(rounded(first) >> 16 | (rounded(second) & 0xffff0000));
}

/// The words that a row of `size` numbers takes.
constexpr int64_t paired_size(int64_t size) {
  return round_up(size, kPairedDepth) / 2;
}

/// Writes the words of a row, with zeros past its end.
C10_ALWAYS_INLINE void pair_row(const Term<float>& values, int64_t size, float* words,
                                Lookahead<1> upcoming = {}) {
  const auto read = [&, row = values.row, factor = Vec<float>(values.weight)](int64_t i, int64_t count)
                        SAMPLED_INLINE {
                          if (upcoming.step != 0) {
                            upcoming();
                          }
                          return load(row + i, count) * factor;
                        };
  int64_t i = 0;
  for (; i + kPairedDepth <= size; i += kPairedDepth) {
    paired(read(i, kLanes<float>), read(i + kLanes<float>, kLanes<float>)).store(words + i / 2);
  }
  if (const int64_t rest = size - i; rest > 0) {
    paired(read(i, std::min(rest, kLanes<float>)),
           rest > kLanes<float> ? read(i + kLanes<float>, rest - kLanes<float>) : Vec<float>(0))
        .store(words + i / 2);
  }
}

}  // namespace sampled::cpu::CPU_CAPABILITY
