// Sums over the entries of each class. Sorting gives a class one owner, so the sums need no atomics and are
// the same in every run.
#pragma once

#include "backends/cuda/table.h"

namespace sampled::cuda {

/// A frequent class has thousands of entries. So that its owner does not add them all, runs of this many are
/// summed first, in parallel.
inline constexpr int64_t kPiece = 64;

/// The arrays of aten::Segments.
struct Keys {
  const int32_t* classes;
  const int64_t* order;
  int64_t size;
  int64_t num_classes;

  /// Whether key i is the first of a class.
  C10_DEVICE bool starts(int64_t i) const {
    return classes[i] < num_classes && (i == 0 || classes[i - 1] != classes[i]);
  }

  /// Whether a piece that holds one class alone begins at key i.
  C10_DEVICE bool has_piece(int64_t i) const {
    return i % kPiece == 0 && i + kPiece <= size && classes[i] == classes[i + kPiece - 1] &&
           classes[i] < num_classes;
  }
};

/// Writes 1 for each key, which is an item, that starts a class, and 0 for the others.
struct MarkStarts {
  static constexpr Owner kOwner = Owner::kThread;
  Keys keys;
  int64_t* marks;

  C10_DEVICE void operator()(int64_t i) const { marks[i] = keys.starts(i) ? 1 : 0; }
};

/// terms(entry, column) is what an entry adds to a column.
template <typename Terms>
struct SegmentSums {
  using Value = typename Terms::Value;
  Terms terms;
  int64_t columns;
  Keys keys;
  Value* pieces;  // [size / kPiece, columns]

  /// A column's sum for the class that starts at key `first`.
  C10_DEVICE Value total(int64_t first, int64_t column) const {
    Value sum{};
    for (int64_t i = first; i < keys.size && keys.classes[i] == keys.classes[first];) {
      const bool whole = keys.has_piece(i);
      sum = sum + (whole ? pieces[i / kPiece * columns + column] : terms(keys.order[i], column));
      i += whole ? kPiece : 1;
    }
    return sum;
  }
};

/// Fills the pieces, whose elements are the items.
template <typename Terms>
struct SumPieces {
  static constexpr Owner kOwner = Owner::kThread;
  SegmentSums<Terms> sums;

  C10_DEVICE void operator()(int64_t item) const {
    const int64_t first = item / sums.columns * kPiece;
    if (sums.keys.has_piece(first)) {
      typename Terms::Value sum{};
      for (int64_t i = first; i < first + kPiece; ++i) {
        sum = sum + sums.terms(sums.keys.order[i], item % sums.columns);
      }
      sums.pieces[item] = sum;
    }
  }
};

}  // namespace sampled::cuda
