// What the kernels share. T is the type of the arithmetic: double for float64, otherwise float.
#pragma once

#include <c10/util/BFloat16.h>
#include <c10/util/Half.h>

#include <cmath>
#include <type_traits>

#include "backends/cuda/launch.h"

namespace sampled::cuda {

/// Four neighbours in a row, which one instruction loads or stores.
template <typename T>
struct alignas(sizeof(T) < 4 ? 8 : 16) Quad {
  T values[4];  // NOLINT(*-avoid-c-arrays)

  template <typename Make>
  C10_DEVICE static Quad of(const Make& make) {
    return {{make(0), make(1), make(2), make(3)}};
  }

  C10_DEVICE T operator[](int i) const { return values[i]; }
  C10_DEVICE Quad operator*(T factor) const {
    return of([&](int i) { return values[i] * factor; });
  }
  C10_DEVICE Quad operator+(const Quad& other) const {
    return of([&](int i) { return values[i] + other[i]; });
  }
  C10_DEVICE T dot(const Quad& other) const {
    return values[0] * other[0] + values[1] * other[1] + values[2] * other[2] + values[3] * other[3];
  }
};

/// How a table's elements are stored: as T itself, or in a half type.
enum class Storage : std::uint8_t { kFull, kBFloat16, kHalf };

/// A matrix of any strides, which count elements. `data` is null if it is absent. All threads take the same
/// branch on the storage, which costs less than a copy of each kernel for each mix of dtypes.
template <typename T>
struct Table {
  void* data = nullptr;
  Storage storage = Storage::kFull;
  int64_t columns = 0;
  int64_t row_stride = 0;
  int64_t column_stride = 0;
  int64_t aligned_quads = 0;  // How many of each row's quads can be moved whole.

  C10_HOST_DEVICE int64_t quads() const { return (columns + 3) / 4; }

  C10_DEVICE T get(int64_t row, int64_t column) const {
    return with_row(row, [&](auto* from) { return static_cast<T>(from[column * column_stride]); });
  }

  C10_DEVICE void set(int64_t row, int64_t column, T value) const {
    with_row(row, [&](auto* to) { to[column * column_stride] = value; });
  }

  /// The columns from 4 q on, with zeros past the last.
  C10_DEVICE Quad<T> quad(int64_t row, int64_t q) const {
    if (q >= aligned_quads) {
      return Quad<T>::of([&](int i) { return 4 * q + i < columns ? get(row, 4 * q + i) : T(0); });
    }
    return with_row(row, [&]<typename Stored>(Stored* from) {
      const Quad<Stored> stored = reinterpret_cast<const Quad<Stored>*>(from)[q];
      return Quad<T>::of([&](int i) { return static_cast<T>(stored[i]); });
    });
  }

  C10_DEVICE void set_quad(int64_t row, int64_t q, const Quad<T>& values) const {
    if (q < aligned_quads) {
      with_row(row, [&]<typename Stored>(Stored* to) {
        reinterpret_cast<Quad<Stored>*>(to)[q] = Quad<Stored>::of([&](int i) { return Stored(values[i]); });
      });
      return;
    }
    for (int i = 0; i < 4; ++i) {
      if (4 * q + i < columns) {
        set(row, 4 * q + i, values[i]);
      }
    }
  }

  /// Sets each quad q of a row to make(q), if the table is present.
  template <typename Warp, typename Make>
  C10_DEVICE void fill_row(int64_t row, const Warp& warp, const Make& make) const {
    warp.for_each(quads(), [&](int64_t q) { set_quad(row, q, make(q)); });
  }

 private:
  template <typename Visit>
  C10_DEVICE auto with_row(int64_t row, const Visit& visit) const {
    if constexpr (std::is_same_v<T, float>) {
      if (storage == Storage::kHalf) {
        return visit(static_cast<c10::Half*>(data) + row * row_stride);
      }
      if (storage == Storage::kBFloat16) {
        return visit(static_cast<c10::BFloat16*>(data) + row * row_stride);
      }
    }
    return visit(static_cast<T*>(data) + row * row_stride);
  }
};

template <typename T, typename Warp, typename Term>
C10_DEVICE T sum_over(const Warp& warp, int64_t size, const Term& term) {
  return warp.reduce(size, T(0), term, [](T a, T b) { return a + b; });
}

/// The largest term, or NaN if one of them is.
template <typename T, typename Warp, typename Term>
C10_DEVICE T largest_over(const Warp& warp, int64_t size, T floor, const Term& term) {
  return warp.reduce(size, floor, term, [](T a, T b) { return a > b || std::isnan(a) ? a : b; });
}

/// The product of row i of `left` and row j of `right`.
template <typename T, typename Warp>
C10_DEVICE T dot(const Table<T>& left, int64_t i, const Table<T>& right, int64_t j, const Warp& warp) {
  return sum_over<T>(warp, left.quads(), [&](int64_t q) { return left.quad(i, q).dot(right.quad(j, q)); });
}

}  // namespace sampled::cuda
