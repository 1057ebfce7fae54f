// Scores single pairs of an input and a class, from the rows of the table where they lie.
#pragma once

#include <vector>

#include "backends/cpu/kernels/rows.h"
#include "backends/cpu/memory.h"

namespace sampled::cpu::CPU_CAPABILITY {

/// Knows its classes well before it scores them, so that their rows are on the way from memory. One object
/// serves one thread.
template <typename T>
class PairScorer {
 public:
  /// A call of score() takes at most `most` classes.
  PairScorer(const Classes<T>& classes, int64_t most)
      : classes_(classes),
        terms_(most),
        scores_(most),
        vectors_(classes.weights().direct() ? 0 : most * classes.features()) {}

  /// Takes the classes that list(add) passes to add(), at most `most` of them, in the order of their use.
  template <typename List>
  void plan(int64_t most, const List& list) {
    ids_.resize(most + kAhead);
    int64_t* ids = ids_.data();
    int64_t size = 0;
    list([&](int64_t c) { ids[size++] = c; });
    std::fill_n(ids + size, kAhead, 0);
    for (int64_t i = 0; i < std::min(size, kAhead); ++i) {
      classes_.weights().prefetch(ids[i]);
    }
    next_ = 0;
  }

  /// Fills terms() and scores() for the next `count` classes.
  void score(const T* input, int64_t count) {
    classes_.cosine() ? score_in_fours<true>(input, count) : score_in_fours<false>(input, count);
    next_ += count;
  }

  /// The vector of each class.
  Term<T>* terms() const { return terms_.get(); }
  const T* scores() const { return scores_.get(); }

 private:
  static constexpr int64_t kAhead = 8;

  /// Rows of a large table lie on different pages, and taking several at once overlaps the page lookups.
  template <bool kCosine>
  void score_in_fours(const T* input, int64_t count) {
    int64_t i = 0;
    for (; i + 4 <= count; i += 4) {
      score_together<4, kCosine>(input, i);
    }
    if (i + 2 <= count) {
      score_together<2, kCosine>(input, i);
    }
    if (count % 2 == 1) {
      score_together<1, kCosine>(input, count - 1);
    }
  }

  template <int kRows, bool kCosine>
  C10_ALWAYS_INLINE void score_together(const T* input, int64_t first) {
    const Rows<T>& weights = classes_.weights();
    const int64_t features = classes_.features();
    const int64_t* ids = &ids_[next_ + first];
    std::array<const T*, kRows> rows{};
    Lookahead<kRows> upcoming{.step = weights.vector_bytes()};
#pragma GCC unroll 4
    for (int i = 0; i < kRows; ++i) {
      rows[i] =
          weights.read(ids[i], weights.direct() ? nullptr : &vectors_[(first + i) * features], features);
      classes_.touch(ids[i + kAhead]);
      upcoming.rows[i] = weights.address(ids[i + kAhead]);
    }
    const std::array products = dots<kCosine>(input, rows, features, upcoming);
#pragma GCC unroll 4
    for (int i = 0; i < kRows; ++i) {
      const T factor = kCosine ? inverse_norm(products[i].square) : T(1);
      terms_[first + i] = {rows[i], factor};
      scores_[first + i] = products[i].product * factor + classes_.bias(ids[i]);
    }
  }

  Classes<T> classes_;
  Buffer<Term<T>> terms_;
  Buffer<T> scores_;
  Buffer<T> vectors_;
  std::vector<int64_t> ids_;
  int64_t next_ = 0;
};

}  // namespace sampled::cpu::CPU_CAPABILITY
