#pragma once

#include <ATen/ops/arange.h>
#include <ATen/ops/searchsorted.h>

#include "backends/aten/support.h"

namespace sampled::aten {

/// Entries grouped by class. An entry whose class is `num_classes` counts for nothing, and sorts last.
struct Segments {
  int64_t num_classes;
  Tensor keys;   ///< The classes in rising order, as int32, which sorts faster.
  Tensor order;  ///< The entry behind each key. Those of one class keep their order.

  Segments(const Tensor& classes, int64_t limit) : num_classes(limit) {
    std::tie(keys, order) = classes.to(at::kInt).sort(/*stable=*/true, /*dim=*/0, /*descending=*/false);
  }
};

/// One row for each class that occurs, in order.
struct MergedRows {
  Tensor of_entry;  ///< The row of each entry. Those that count for nothing have the one past the last.
  Tensor classes;   ///< The class of each row.

  /// Without `size`, this waits for the device to count. With it, spare rows repeat the last class.
  MergedRows(const Segments& segments, std::optional<int64_t> size) {
    const Tensor& keys = segments.keys;
    const Tensor starts = keys.ne(keys.roll(1));
    starts.slice(0, 0, 1).fill_(true);
    const Tensor dead = keys.eq(segments.num_classes);
    const Tensor count = starts.masked_fill(dead, false).sum();
    const int64_t rows = size.has_value() ? *size : count.item<int64_t>();
    const Tensor of_key = starts.cumsum(0).sub_(1);
    classes = of_key.new_zeros({rows});
    if (keys.numel() > 0) {
      const Tensor firsts =
          at::searchsorted(of_key, at::arange(rows, of_key.options()).minimum(count.sub(1)));
      classes.copy_(keys.masked_fill(dead, 0).index_select(0, firsts));
    }
    of_entry = of_key.new_empty(of_key.sizes()).scatter_(0, segments.order, of_key.masked_fill_(dead, rows));
  }
};

/// The rows of a sparse gradient, checked and grouped.
inline Segments group_rows(const char* op, const Tensor& rows, int64_t num_rows) {
  check_size(op, "the number of a parameter's rows", num_rows);
  check_size(op, "the number of a gradient's rows", rows.numel());
  check_none(rows.lt(0).logical_or_(rows.ge(num_rows)), op,
             "a sparse gradient holds a row that is out of range.", [&](int64_t i) {
               TORCH_CHECK_INDEX(false, op, ": a sparse gradient holds row ", id_at(rows, i),
                                 ", but its parameter has ", num_rows, " rows.");
             });
  return {rows, num_rows};
}

}  // namespace sampled::aten
