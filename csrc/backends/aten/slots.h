// Which samples belong to a row, and which of them it excludes. The shapes may be symbolic.
#pragma once

#include <ATen/ops/arange.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/constant_pad_nd.h>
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

/// What is_listed holds at once for each id.
inline constexpr int64_t kListedBytes = 26;

/// Which of the classes `ids` [..., K] are in the rising lists [..., E].
inline Tensor is_listed(const Tensor& lists, const Tensor& ids) {
  const Tensor places = at::searchsorted(lists, ids.contiguous()).clamp_max_(lists.sym_size(-1) - 1);
  return lists.gather(-1, places).eq(ids) & ids.ge(0);
}

/// A draw [G, K] of different classes and its log Q, with the rising `lists` [G, M] as M more slots that are
/// certain. -1 and repeats in a list are empty slots, and so are the drawn classes that it holds.
inline std::pair<Tensor, Tensor> with_certain(const Tensor& samples, const Tensor& log_q,
                                              const Tensor& lists) {
  const Tensor repeats = lists.eq(at::constant_pad_nd(lists, {1, -1}, -1));
  const Tensor listed = is_listed(lists, samples);
  return {at::cat({samples.masked_fill(listed, -1), lists.masked_fill(repeats, -1)}, 1),
          at::cat({log_q.masked_fill(listed, 0), log_q.new_zeros_symint(lists.sym_sizes())}, 1)};
}

}  // namespace sampled::aten
