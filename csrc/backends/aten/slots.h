// Which samples belong to a row, and which of them it excludes. The shapes may be symbolic.
#pragma once

#include <ATen/ops/arange.h>
#include <ATen/ops/searchsorted.h>

#include "backends/aten/support.h"

namespace sampled::aten {

/// The element of `values` [G, ...] for each of `rows` rows' group.
inline Tensor by_row(const Tensor& values, const c10::SymInt& rows) {
  if (TORCH_STATICALLY_KNOWN_TRUE(rows.sym_eq(values.sym_size(0)))) {
    return values;
  }
  const Tensor row = at::arange(rows, values.options().dtype(at::kLong));
  return values.index_select(0, (row * values.sym_size(0)).div(rows.max(1), "floor"));
}

/// Each row's exclusions in rising order, with -1 in place of its targets. The result is undefined if nothing
/// is excluded.
inline Tensor sorted_exclusions(const char* op, const ops::Scoring& scoring) {
  Tensor ids = if_any(scoring.exclude);
  if (!ids.defined()) {
    return {};
  }
  check_size(op, "the size of exclude", ids.sym_numel().maybe_as_int().value_or(1));
  ids = checked_ids(op, IdArgument::padded("exclude"), ids, scoring.weight.sym_size(0));
  for (int64_t t = 0; t < scoring.target.sym_size(1); ++t) {
    ids = ids.masked_fill(ids.eq(scoring.target.narrow(1, t, 1)) & ids.ne(scoring.ignore_index), -1);
  }
  return std::get<0>(ids.sort(1)).contiguous();
}

/// Which of the classes `ids` [..., K] are in the rising lists [..., E].
inline Tensor is_listed(const Tensor& lists, const Tensor& ids) {
  const Tensor places = at::searchsorted(lists, ids.contiguous()).clamp_max_(lists.sym_size(-1) - 1);
  return lists.gather(-1, places).eq(ids) & ids.ge(0);
}

}  // namespace sampled::aten
