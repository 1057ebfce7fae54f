// Operations on rows of numbers. Sums run in an order that depends on the sizes alone.
#pragma once

#include <ATen/cpu/vec/functional.h>
#include <ATen/cpu/vec/vec.h>

#include <array>
#include <limits>
#include <utility>

#include "backends/cpu/kernels/prefetch.h"
#include "core/math.h"

/// C10_ALWAYS_INLINE for a lambda.
#define SAMPLED_INLINE __attribute__((always_inline))

template <typename T>
struct sampled::Math<at::vec::Vectorized<T>> {
  using V = at::vec::Vectorized<T>;

  C10_ALWAYS_INLINE static V of(double constant) { return V(static_cast<T>(constant)); }
  C10_ALWAYS_INLINE static V where(const V& mask, const V& chosen, const V& other) {
    return V::blendv(other, chosen, mask);
  }
  C10_ALWAYS_INLINE static V abs(const V& x) { return x.abs(); }
  C10_ALWAYS_INLINE static V tanh(const V& x) { return x.tanh(); }

  C10_ALWAYS_INLINE static V exp(const V& x) {
    if constexpr (std::is_same_v<T, float>) {
      return x.exp_u20();
    } else {
      return x.exp();
    }
  }

  /// log(1 + x) = 2 atanh(t) with t = x / (2 + x) <= 1/3, so seven terms of that series fill a float.
  C10_ALWAYS_INLINE static V small_log1p(const V& x) {
    if constexpr (std::is_same_v<T, float>) {
      const V t = x / (x + of(2));
      V series = of(2.0 / 13);
      for (int power = 11; power >= 1; power -= 2) {
        series = at::vec::fmadd(series, t * t, of(2.0 / power));
      }
      return series * t;
    } else {
      return x.log1p();
    }
  }
};

namespace sampled::cpu::CPU_CAPABILITY {

template <typename T>
using Vec = at::vec::Vectorized<T>;

template <typename T>
inline constexpr int64_t kLanes = Vec<T>::size();

template <typename T>
inline constexpr T kInfinity = std::numeric_limits<T>::infinity();

// An array of vectors stays in registers only if no loop ever indexes it, not even its constructor's. These
// stand in for such loops.

/// Calls body(0) to body(kCount - 1).
template <int kCount, typename Body>
C10_ALWAYS_INLINE void unrolled(const Body& body) {
  [&]<int... kI>(std::integer_sequence<int, kI...>) SAMPLED_INLINE {
    (body(std::integral_constant<int, kI>()), ...);
  }(std::make_integer_sequence<int, kCount>());
}

template <int kCount, typename Make>
C10_ALWAYS_INLINE auto unrolled_array(const Make& make) {
  return [&]<int... kI>(std::integer_sequence<int, kI...>) SAMPLED_INLINE {
    return std::array<decltype(make(0)), kCount>{make(kI)...};
  }(std::make_integer_sequence<int, kCount>());
}

template <typename T, int kCount>
C10_ALWAYS_INLINE std::array<Vec<T>, kCount> zero_vectors() {
  return unrolled_array<kCount>([](int /*i*/) SAMPLED_INLINE { return Vec<T>(0); });
}

/// The first `count` lanes; the others are 0.
template <typename T>
C10_ALWAYS_INLINE Vec<T> load(const T* data, int64_t count) {
  return count == kLanes<T> ? Vec<T>::loadu(data) : Vec<T>::loadu(data, count);
}

template <typename T>
C10_ALWAYS_INLINE void store(const Vec<T>& value, T* data, int64_t count) {
  count == kLanes<T> ? value.store(data) : value.store(data, count);
}

/// Calls visit(offset, count) for each vector of a row. For all but the last, the compiler sees that count is
/// full.
template <typename T, typename Visit>
C10_ALWAYS_INLINE void for_each_vector(int64_t size, const Visit& visit) {
  int64_t i = 0;
  for (; i + kLanes<T> <= size; i += kLanes<T>) {
    visit(i, kLanes<T>);
  }
  if (i < size) {
    visit(i, size - i);
  }
}

template <typename T>
C10_ALWAYS_INLINE T sum_lanes(const Vec<T>& value) {
  return at::vec::vec_reduce_all<T>([](const Vec<T>& a, const Vec<T>& b) { return a + b; }, value);
}

/// to = from * factor.
template <typename T>
void scale(const T* from, T factor, T* to, int64_t size) {
  for_each_vector<T>(size,
                     [&](int64_t i, int64_t n) { store(load(from + i, n) * Vec<T>(factor), to + i, n); });
}

/// to += from * factor.
template <typename T>
void add_scaled(const T* from, T factor, T* to, int64_t size) {
  for_each_vector<T>(size, [&](int64_t i, int64_t n) {
    store(at::vec::fmadd(load(from + i, n), Vec<T>(factor), load(to + i, n)), to + i, n);
  });
}

// A masked load still fetches the cache line that its unused lanes fall in. Rows of a table are far apart, so
// that line would come from memory; the two functions below let their last vector overlap the one before it
// instead.

template <typename T>
struct Dot {
  T product;
  T square;
};

/// The product of `input` with each row and, if kSquares, of each row with itself.
template <bool kSquares, typename T, size_t kRows, int kUpcoming = 0>
C10_ALWAYS_INLINE std::array<Dot<T>, kRows> dots(const T* input, const std::array<const T*, kRows>& rows,
                                                 int64_t size, Lookahead<kUpcoming> upcoming = {}) {
  std::array products = zero_vectors<T, kRows>();
  std::array squares = zero_vectors<T, kRows>();
  const auto add = [&](const auto& read) SAMPLED_INLINE {
    upcoming();
    const Vec<T> factor = read(input);
    unrolled<kRows>([&](auto r) SAMPLED_INLINE {
      const Vec<T> value = read(rows[r]);
      products[r] = at::vec::fmadd(value, factor, products[r]);
      squares[r] = at::vec::fmadd(value, value, squares[r]);
    });
  };
  if (size < kLanes<T>) {
    add([&](const T* row) { return load(row, size); });
  } else {
    for (int64_t i = 0; i + kLanes<T> < size; i += kLanes<T>) {
      add([&](const T* row) { return Vec<T>::loadu(row + i); });
    }
    const Vec<T> is_new = Vec<T>::arange(T(0), T(1)) >= Vec<T>(static_cast<T>(-size & (kLanes<T> - 1)));
    add([&](const T* row) { return Vec<T>::loadu(row + size - kLanes<T>) & is_new; });
  }
  return unrolled_array<kRows>([&](int r) SAMPLED_INLINE {
    return Dot<T>{sum_lanes(products[r]), kSquares ? sum_lanes(squares[r]) : T(0)};
  });
}

template <typename T>
C10_ALWAYS_INLINE T dot(const T* a, const T* b, int64_t size) {
  return dots<false>(a, std::array{b}, size)[0].product;
}

/// A row and its weight in a sum.
template <typename T>
struct Term {
  const T* row;
  T weight;
};

/// The weighted sum of the columns in [begin, end): at least one vector of them, and at most kVectors.
template <int kVectors, int kAhead, typename T, int kUpcoming>
C10_ALWAYS_INLINE void sum_columns(const Term<T>* terms, int64_t count, int64_t begin, int64_t end, T* sum,
                                   Lookahead<kUpcoming>& upcoming) {
  if constexpr (kVectors > 1) {
    if (end - begin <= (kVectors - 1) * kLanes<T>) {
      sum_columns<kVectors - 1, kAhead>(terms, count, begin, end, sum, upcoming);
      return;
    }
  }
  const auto column = [&](int v) { return v + 1 < kVectors ? begin + v * kLanes<T> : end - kLanes<T>; };
  std::array sums = zero_vectors<T, kVectors>();
  for (const Term<T>* term = terms; term != terms + count; ++term) {
    unrolled<kVectors>([&](auto v) SAMPLED_INLINE {
      if constexpr (kAhead > 0 && v * sizeof(Vec<T>) % kCacheLine == 0) {
        prefetch_line(term[kAhead].row + column(v));
      }
      sums[v] = at::vec::fmadd(Vec<T>::loadu(term->row + column(v)), Vec<T>(term->weight), sums[v]);
    });
  }
  unrolled<kVectors>([&](auto v) SAMPLED_INLINE {
    upcoming();
    sums[v].store(sum + column(v));
  });
}

/// sum = the weighted sum of the terms, one of which may be `sum` itself. The sums stay in registers. With
/// kAhead, that many more terms must follow, and their rows are asked for.
template <int kAhead = 0, typename T, int kUpcoming = 0>
C10_ALWAYS_INLINE void weighted_sum(const Term<T>* terms, int64_t count, T* sum, int64_t size,
                                    Lookahead<kUpcoming> upcoming = {}) {
  if (size < kLanes<T>) {
    Vec<T> total(0);
    for (const Term<T>* term = terms; term != terms + count; ++term) {
      total = at::vec::fmadd(load(term->row, size), Vec<T>(term->weight), total);
    }
    store(total, sum, size);
    return;
  }
  for (int64_t begin = 0, end = 0; end < size; begin = end) {
    // The last piece is never so short that its overlap reaches columns that are already stored.
    const int64_t left = size - begin;
    end = left <= 8 * kLanes<T> ? size : begin + (left < 9 * kLanes<T> ? 4 : 8) * kLanes<T>;
    sum_columns<8, kAhead>(terms, count, begin, end, sum, upcoming);
  }
}

}  // namespace sampled::cpu::CPU_CAPABILITY
