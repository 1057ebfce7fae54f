#include "backends/cpu/kernels/matmul.h"

namespace sampled::cpu::CPU_CAPABILITY {
namespace {

constexpr int64_t kUnroll = 2;  // Any more, and compilers spill the sums.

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
  bool accumulate;
  // This tile's share of the piece of `right` that comes next, which may be far away in memory.
  const char* upcoming;
  int64_t upcoming_step;
};

template <int kVectors, typename T>
C10_NOINLINE void multiply_tile(const Tile<T>& tile) {
  std::array sums = zero_vectors<T, kTileRows * kVectors>();
  const std::array left = tile.left;
  const int64_t left_step = tile.left_step;
  const T* right = tile.right;
  int64_t offset = 0;
  const auto step = [&](int /*i*/) SAMPLED_INLINE {
    const std::array columns =
        unrolled_array<kVectors>([&](int v) SAMPLED_INLINE { return Vec<T>::loadu(right + v * kLanes<T>); });
    unrolled<kTileRows>([&](auto i) SAMPLED_INLINE {
      const Vec<T> value(left[i][offset]);
      unrolled<kVectors>([&](auto v) SAMPLED_INLINE {
        sums[i * kVectors + v] = at::vec::fmadd(value, columns[v], sums[i * kVectors + v]);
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
  const int64_t spacing = std::min<int64_t>(rounds / kTileRows, 4);
#pragma GCC unroll 1
  for (int64_t i = 0; i < tile.rows; ++i) {
    unrolled<kVectors>([&](auto v) SAMPLED_INLINE {
      __builtin_prefetch(tile.result[i] + tile.column + v * kLanes<T>, 1, 2);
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
  unrolled<kTileRows>([&](auto i) SAMPLED_INLINE {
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

/// Runs the narrowest tile that covers the columns.
template <int kVectors, typename T>
void multiply_narrowest(const Tile<T>& tile) {
  if constexpr (kVectors > 1) {
    if (tile.columns <= (kVectors - 1) * kLanes<T>) {
      return multiply_narrowest<kVectors - 1>(tile);
    }
  }
  multiply_tile<kVectors>(tile);
}

}  // namespace

template <typename T>
void multiply(LeftOperand<T> left, const Packed<T>& right, int64_t begin, int64_t end, T* const* result,
              bool accumulate) {
  if constexpr (std::is_same_v<T, float>) {
    if (right.is_paired()) {
      multiply_bfloat16(left, right, begin, end, result, accumulate);
      return;
    }
  }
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
      const T* upcoming = tile.right;
      if (tile.column + kStrip<T> < right.columns()) {
        upcoming = right.at(pass, tile.column + kStrip<T>);
      } else if (pass + kPassDepth < right.depth()) {
        upcoming = right.at(pass + kPassDepth, 0);
      }
      tile.upcoming = reinterpret_cast<const char*>(upcoming);
      for (int64_t row = 0; row < rows; row += kTileRows) {
        tile.rows = std::min<int64_t>(kTileRows, rows - row);
        for (int64_t i = 0; i < kTileRows; ++i) {
          tile.left[i] = left.rows[row + std::min(i, tile.rows - 1)] + (pass - begin) * left.step;
        }
        tile.result = result + row;
        multiply_narrowest<kTileVectors>(tile);
        tile.upcoming += tile.depth / kUnroll * tile.upcoming_step;
      }
    }
  }
}

template void multiply(LeftOperand<float>, const Packed<float>&, int64_t, int64_t, float* const*, bool);
template void multiply(LeftOperand<double>, const Packed<double>&, int64_t, int64_t, double* const*, bool);

}  // namespace sampled::cpu::CPU_CAPABILITY
