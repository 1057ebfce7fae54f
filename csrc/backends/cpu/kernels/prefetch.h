// Ways to ask for memory before it is needed. Any address will do: a prefetch never faults.
#pragma once

#include <c10/macros/Macros.h>

#include <array>
#include <cstdint>

namespace sampled::cpu::CPU_CAPABILITY {

inline constexpr int64_t kCacheLine = 64;

C10_ALWAYS_INLINE void prefetch_line(const void* data) {
  __builtin_prefetch(data);
}

/// Asks for all of a row at once. The core stalls until most of it has come, so a loop with arithmetic to do
/// is better served by a Lookahead.
C10_ALWAYS_INLINE void prefetch_bytes(const void* data, int64_t bytes) {
  const auto* first = static_cast<const char*>(data);
  const auto misalignment = static_cast<int64_t>(reinterpret_cast<uintptr_t>(data) % kCacheLine);
  for (int64_t offset = -misalignment; offset < bytes; offset += kCacheLine) {
    prefetch_line(first + offset);
  }
}

/// Rows that are asked for a vector at a time, from inside a loop over other rows of their length.
template <int kRows>
struct Lookahead {
  std::array<const void*, kRows> rows{};
  int64_t step = 0;  // The bytes that a vector's elements take in these rows.
  int64_t offset = 0;

  C10_ALWAYS_INLINE void operator()() {
#pragma GCC unroll 4
    for (const void* row : rows) {
      prefetch_line(static_cast<const char*>(row) + offset);
    }
    offset += step;
  }
};

}  // namespace sampled::cpu::CPU_CAPABILITY
