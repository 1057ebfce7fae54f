// Reads and writes the rows of a table. Only this file knows of half types and strides.
#pragma once

#include "backends/cpu/kernels/vectors.h"
#include "backends/cpu/problem.h"
#include "core/scores.h"

namespace sampled::cpu::CPU_CAPABILITY {

/// A table seen as rows of T.
template <typename T>
class Rows {
 public:
  explicit Rows(const Table& table)
      : table_(table),
        element_bytes_(static_cast<int64_t>(c10::elementSize(table.dtype))),
        contiguous_(table.column_stride == 1 || table.columns == 1),
        row_bytes_(table.row_stride * element_bytes_),
        last_byte_(contiguous_ ? std::max<int64_t>(table.columns * element_bytes_ - 1, 0) : 0),
        direct_(contiguous_ && table.dtype == c10::CppTypeToScalarType<T>::value) {}

  bool present() const { return table_.data != nullptr; }

  /// Whether rows are arrays of T as they stand.
  bool direct() const { return direct_; }

  /// The row's own memory if it is direct, and otherwise `buffer`.
  T* place(int64_t row, T* buffer) const {
    return direct_ ? static_cast<T*>(table_.data) + row * table_.row_stride : buffer;
  }

  /// The row, at place(row, buffer).
  C10_ALWAYS_INLINE T* read(int64_t row, T* buffer, int64_t size) const {
    if (!direct_) {
      with_row(row, [&](const auto* from) { widen(from, buffer, size); });
    }
    return place(row, buffer);
  }

  /// Completes a row that was computed at place(row, buffer).
  void write(int64_t row, const T* values, int64_t size) const {
    if (!direct_) {
      with_row(row, [&](auto* to) { narrow(values, to, size); });
    }
  }

  /// The first element of a row, or 0 if the table is absent.
  C10_ALWAYS_INLINE T get(int64_t row) const {
    T value = 0;
    if (present()) {
      with_row(row, [&](const auto* from) { value = static_cast<T>(*from); });
    }
    return value;
  }

  void set(int64_t row, T value) const {
    with_row(row, [&](auto* to) { *to = value; });
  }

  C10_ALWAYS_INLINE const char* address(int64_t row) const {
    return static_cast<const char*>(table_.data) + row * row_bytes_;
  }

  /// The step of a Lookahead.
  int64_t vector_bytes() const { return contiguous_ ? kLanes<T> * element_bytes_ : 0; }

  /// Asks for the end of a row, which a Lookahead misses if the row starts late in a cache line.
  C10_ALWAYS_INLINE void touch(int64_t row) const { prefetch_line(address(row) + last_byte_); }

  /// Asks for a row at once. The processor follows a long one by itself.
  C10_ALWAYS_INLINE void prefetch(int64_t row) const {
    prefetch_bytes(address(row), std::min<int64_t>(last_byte_ + 1, 2048));
  }

  C10_ALWAYS_INLINE Lookahead<1> lookahead(int64_t row) const {
    touch(row);
    return {{address(row)}, vector_bytes()};
  }

 private:
  template <typename Visit>
  C10_ALWAYS_INLINE void with_row(int64_t row, const Visit& visit) const {
    const int64_t offset = row * table_.row_stride;
    if constexpr (std::is_same_v<T, float>) {
      if (table_.dtype == c10::ScalarType::BFloat16) {
        return visit(static_cast<c10::BFloat16*>(table_.data) + offset);
      }
      if (table_.dtype == c10::ScalarType::Half) {
        return visit(static_cast<c10::Half*>(table_.data) + offset);
      }
    }
    visit(static_cast<T*>(table_.data) + offset);
  }

  template <typename Stored>
  void widen(const Stored* from, T* to, int64_t size) const {
    int64_t i = 0;
    if constexpr (!std::is_same_v<Stored, T>) {
      // The last vector overlaps the one before it.
      for (; contiguous_ && size >= kLanes<T> && i < size; i += kLanes<T>) {
        const int64_t at = std::min(i, size - kLanes<T>);
        Vec<T> values;
        at::vec::load_to_float(from + at, values);
        values.store(to + at);
      }
    }
    for (; i < size; ++i) {
      to[i] = static_cast<T>(from[i * table_.column_stride]);
    }
  }

  template <typename Stored>
  void narrow(const T* from, Stored* to, int64_t size) const {
    int64_t i = 0;
    if constexpr (!std::is_same_v<Stored, T>) {
      for (; contiguous_ && size >= 2 * kLanes<T> && i < size; i += 2 * kLanes<T>) {
        const int64_t at = std::min(i, size - 2 * kLanes<T>);
        at::vec::convert_from_float<Stored>(Vec<T>::loadu(from + at), Vec<T>::loadu(from + at + kLanes<T>))
            .store(to + at);
      }
    }
    for (; i < size; ++i) {
      to[i * table_.column_stride] = from[i];
    }
  }

  Table table_;
  int64_t element_bytes_;
  bool contiguous_;
  int64_t row_bytes_;
  int64_t last_byte_;
  bool direct_;
};

template <typename T>
T inverse_norm(T square) {
  return 1 / std::max(std::sqrt(square), T(kSmallestNorm));
}

/// The gradient by `row`, given the gradient by its unit vector and the row's products with that and itself.
template <typename T>
std::array<Term<T>, 2> unit_length_gradient(const T* gradient, const T* row, Dot<T> products) {
  const T factor = inverse_norm(products.square);
  const T slope = factor < 1 / T(kSmallestNorm) ? factor : 0;
  return {{{gradient, slope}, {row, -products.product * factor * factor * slope}}};
}

/// The weights and biases of the classes.
template <typename T>
class Classes {
 public:
  explicit Classes(const Batch<T>& batch)
      : weight_(batch.weight),
        bias_(batch.bias),
        features_(batch.features()),
        cosine_(batch.cosine),
        rounds_(batch.rounds) {}

  int64_t features() const { return features_; }
  bool cosine() const { return cosine_; }
  bool rounds() const { return rounds_; }
  const Rows<T>& weights() const { return weight_; }

  /// The vector that scores class c: a row, perhaps in `buffer`, and a factor.
  C10_ALWAYS_INLINE Term<T> vector(int64_t c, T* buffer) const {
    const T* row = weight_.read(c, buffer, features_);
    return {row, cosine_ ? inverse_norm(dot(row, row, features_)) : T(1)};
  }

  C10_ALWAYS_INLINE T bias(int64_t c) const { return bias_.get(c); }

  C10_ALWAYS_INLINE void touch(int64_t c) const {
    weight_.touch(c);
    bias_.touch(c);
  }

  /// Turns the gradient by vector(c) into the gradient by weight[c], and asks for class `upcoming`.
  void chain_gradient(int64_t c, int64_t upcoming, T* gradient, T* buffer) const {
    if (!cosine_) {
      return;
    }
    const T* row = weight_.read(c, buffer, features_);
    const std::array terms = unit_length_gradient(
        gradient, row, dots<true>(gradient, std::array{row}, features_, weight_.lookahead(upcoming))[0]);
    weighted_sum(terms.data(), 2, gradient, features_);
  }

 private:
  Rows<T> weight_;
  Rows<T> bias_;
  int64_t features_;
  bool cosine_;
  bool rounds_;
};

}  // namespace sampled::cpu::CPU_CAPABILITY
