#include "backends/cpu/kernels/matmul.h"

namespace sampled::cpu::CPU_CAPABILITY {
namespace {

constexpr int64_t kUnroll = 2;  // Any more, and compilers spill the sums.
constexpr int64_t kShallow = 64;

template <typename T>
struct Tile {
  std::array<const T*, kTileRows> left;  // A short tile repeats its last row.
  int64_t left_step;
  const T* right;
  int64_t depth;
  T* const* result;
  int64_t rows;
  int64_t column;
  int64_t columns;
  int64_t cold_column;  // Where the result is asked for.
  bool accumulate;
  // This tile's share of the piece of `right` that comes next, which may be far away in memory.
  const char* upcoming;
  int64_t upcoming_step;
};

struct Numbers {
  template <typename V>
  C10_ALWAYS_INLINE static V add_product(const V& a, const V& b, const V& sum) {
    return at::vec::fmadd(a, b, sum);
  }
};

#ifdef CPU_CAPABILITY_AVX512
struct PairedNumbers {
  C10_ALWAYS_INLINE static Vec<float> add_product(__m512 a, __m512 b, __m512 sum) {
    asm("vdpbf16ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
    return sum;
  }
};
#endif

template <typename Kind, int kRows, int kVectors, typename T>
C10_NOINLINE void multiply_tile(const Tile<T>& tile) {
  std::array sums = zero_vectors<T, kRows * kVectors>();
  const std::array left = tile.left;
  const int64_t left_step = tile.left_step;
  const T* right = tile.right;
  int64_t offset = 0;
  const auto step = [&](int /*i*/) SAMPLED_INLINE {
    const std::array columns =
        unrolled_array<kVectors>([&](int v) SAMPLED_INLINE { return Vec<T>::loadu(right + v * kLanes<T>); });
    unrolled<kRows>([&](auto i) SAMPLED_INLINE {
      const Vec<T> value(left[i][offset]);
      unrolled<kVectors>([&](auto v) SAMPLED_INLINE {
        sums[i * kVectors + v] = Kind::add_product(value, columns[v], sums[i * kVectors + v]);
      });
    });
    right += kStrip<T>;
    offset += left_step;
  };
  const char* upcoming = tile.upcoming;
  const int64_t upcoming_step = tile.upcoming_step;
  const auto run = [&](int64_t rounds) SAMPLED_INLINE {
#pragma GCC unroll 1
    for (; rounds > 0; --rounds, upcoming += upcoming_step) {
      __builtin_prefetch(upcoming, 0, 2);
      unrolled<kUnroll>(step);
    }
  };
  // The rows of the result are cold, and asking for all of them at once would stall the sums.
  const int64_t rounds = tile.depth / kUnroll;
  const int64_t spacing = std::min<int64_t>(rounds / kRows, 4);
#pragma GCC unroll 1
  for (int64_t i = 0; i < tile.rows; ++i) {
    unrolled<kVectors>([&](auto v) SAMPLED_INLINE {
      __builtin_prefetch(tile.result[i] + tile.cold_column + v * kLanes<T>, 1, 2);
    });
    run(spacing);
  }
  run(rounds - tile.rows * spacing);
#pragma GCC unroll 1
  for (int64_t rest = tile.depth % kUnroll; rest > 0; --rest) {
    step(0);
  }

  const int64_t last_lanes = tile.columns - (kVectors - 1) * kLanes<T>;
  const bool accumulate = tile.accumulate;
  unrolled<kRows>([&](auto i) SAMPLED_INLINE {
    if (i < tile.rows) {
      T* result = tile.result[i] + tile.column;
      unrolled<kVectors>([&](auto v) SAMPLED_INLINE {
        const int64_t lanes = v + 1 < kVectors ? kLanes<T> : last_lanes;
        T* to = result + v * kLanes<T>;
        store(accumulate ? sums[i * kVectors + v] + load(to, lanes) : sums[i * kVectors + v], to, lanes);
      });
    }
  });
}

/// Runs the smallest tile that covers the rows and the columns.
template <typename Kind, int kRows, int kVectors, typename T>
C10_ALWAYS_INLINE void multiply_smallest(const Tile<T>& tile) {
  if constexpr (kRows > 2 && kVectors == kTileVectors) {
    if (tile.rows <= kRows - 2) {
      return multiply_smallest<Kind, kRows - 2, kVectors>(tile);
    }
  }
  if constexpr (kVectors > 1) {
    if (tile.columns <= (kVectors - 1) * kLanes<T>) {
      return multiply_smallest<Kind, kRows, kVectors - 1>(tile);
    }
  }
  multiply_tile<Kind, kRows, kVectors>(tile);
}

template <typename Kind, typename T>
void multiply_in_tiles(LeftOperand<T> left, const Packed<T>& right, int64_t begin, int64_t end,
                       T* const* result, bool accumulate) {
  const int64_t rows = std::ssize(left.rows);
  const int64_t tiles = at::divup(rows, kTileRows);
  Tile<T> tile{};
  tile.left_step = left.step;
  tile.upcoming_step = std::min<int64_t>(at::divup(kUnroll * kStrip<T> * sizeof(T), tiles), kCacheLine);
  for (int64_t pass = begin; pass < end; pass += kPassDepth) {
    tile.depth = std::min(kPassDepth, end - pass);
    tile.accumulate = accumulate || pass > begin;
    for (tile.column = 0; tile.column < right.columns(); tile.column += kStrip<T>) {
      tile.columns = std::min(kStrip<T>, right.columns() - tile.column);
      tile.right = right.at(pass, tile.column);
      // A shallow tile ends before its own rows could come from memory, so it asks for the next strip's.
      const bool looks_ahead = tile.depth <= kShallow && tile.column + kStrip<T> < right.columns();
      tile.cold_column = tile.column + (looks_ahead ? kStrip<T> : 0);
      const T* upcoming = tile.right;
      if (tile.column + kStrip<T> < right.columns()) {
        upcoming = right.at(pass, tile.column + kStrip<T>);
      } else if (pass + tile.depth < right.depth() / (right.is_paired() ? 2 : 1)) {
        upcoming = right.at(pass + tile.depth, 0);
      }
      tile.upcoming = reinterpret_cast<const char*>(upcoming);
      for (int64_t row = 0; row < rows; row += kTileRows) {
        tile.rows = std::min<int64_t>(kTileRows, rows - row);
        for (int64_t i = 0; i < kTileRows; ++i) {
          tile.left[i] = left.rows[row + std::min(i, tile.rows - 1)] + (pass - begin) * left.step;
        }
        tile.result = result + row;
        multiply_smallest<Kind, kTileRows, kTileVectors>(tile);
        tile.upcoming += tile.depth / kUnroll * tile.upcoming_step;
      }
    }
  }
}

}  // namespace

#ifdef CPU_CAPABILITY_AVX512
void multiply_words(LeftOperand<float> left, const Packed<float>& right, int64_t begin, int64_t end,
                    float* const* result, bool accumulate) {
  multiply_in_tiles<PairedNumbers>(left, right, begin, end, result, accumulate);
}
#endif

template <typename T>
void multiply(LeftOperand<T> left, const Packed<T>& right, int64_t begin, int64_t end, T* const* result,
              bool accumulate) {
  if constexpr (std::is_same_v<T, float>) {
    if (right.is_paired()) {
      multiply_bfloat16(left, right, begin, end, result, accumulate);
      return;
    }
  }
  multiply_in_tiles<Numbers>(left, right, begin, end, result, accumulate);
}

template void multiply(LeftOperand<float>, const Packed<float>&, int64_t, int64_t, float* const*, bool);
template void multiply(LeftOperand<double>, const Packed<double>&, int64_t, int64_t, double* const*, bool);

}  // namespace sampled::cpu::CPU_CAPABILITY
