// Cuts a batch into blocks whose groups multiply with their samples in one batched product.
#pragma once

#include <ATen/ops/arange.h>

#include "backends/aten/support.h"
#include "core/budget.h"

namespace sampled::aten {

inline Grouping grouping_of(const Tensor& input, const Tensor& samples) {
  return {.rows = input.size(0), .groups = std::max<int64_t>(samples.size(0), 1)};
}

/// The group of each of `size` rows from `first` on.
inline Tensor groups_of_rows(Grouping grouping, int64_t first, int64_t size, const Tensor& like) {
  return at::arange(first, first + size, like.options().dtype(at::kLong))
      .mul_(grouping.groups)
      .floor_divide_(std::max<int64_t>(grouping.rows, 1));
}

/// A run of rows that is several whole groups, or a part of one, laid out as [groups, height].
class Block {
 public:
  Block(Grouping grouping, int64_t first_group, int64_t groups, int64_t first_row, int64_t rows,
        const Tensor& like)
      : first_group_(first_group),
        groups_(groups),
        first_row_(first_row),
        rows_(rows),
        height_((rows + groups - 1) / groups) {
    // Groups differ by one row at most, so the short ones need one row of padding.
    if (rows != groups * height_) {
      const Tensor group = groups_of_rows(grouping, first_row, rows, like);
      const Tensor start = group.mul(grouping.rows).add_(grouping.groups - 1).floor_divide_(grouping.groups);
      places_ = at::arange(first_row, first_row + rows, group.options()).sub_(start);
      places_.add_(group.sub(first_group), height_);
    }
  }

  /// The block's part of a tensor [G, ...].
  Tensor of_groups(const Tensor& tensor) const { return tensor.narrow(0, first_group_, groups_); }

  /// The block's part of a tensor [N, C], as [groups, height, C] padded with `padding`. It may be a view.
  Tensor take(const Tensor& tensor, int64_t padding = 0) const {
    Tensor rows = tensor.narrow(0, first_row_, rows_);
    if (places_.defined()) {
      rows = rows.new_full({groups_ * height_, rows.size(1)}, padding).index_copy_(0, places_, rows);
    }
    return rows.unflatten(0, {groups_, height_});
  }

  /// The reverse of take.
  void put(const Tensor& values, const Tensor& tensor) const {
    const Tensor rows = values.flatten(0, 1);
    tensor.narrow(0, first_row_, rows_).copy_(places_.defined() ? rows.index_select(0, places_) : rows);
  }

 private:
  int64_t first_group_;
  int64_t groups_;
  int64_t first_row_;
  int64_t rows_;
  int64_t height_;
  Tensor places_;  // Of each row in the padded layout. Undefined if there is no padding.
};

/// The bytes that a block holds at once, for each of its groups and for each of its rows.
struct Footprint {
  int64_t group;
  int64_t row;
};

/// Calls visit(block) for blocks that cover the rows of `input`, in which each of the stages fits
/// block_bytes.
template <typename Visit>
void for_each_block(const Tensor& input, const Tensor& samples, std::initializer_list<Footprint> stages,
                    const Visit& visit) {
  const Grouping grouping = grouping_of(input, samples);
  const int64_t height = (grouping.rows + grouping.groups - 1) / grouping.groups;
  const int64_t budget = block_bytes(input);
  int64_t most_groups = grouping.groups;
  int64_t most_rows = height;
  for (const auto [group, row] : stages) {
    most_groups = std::min(most_groups, budget / std::max<int64_t>(group + height * row, 1));
    // The samples of one group are never split, so they may exceed the budget.
    most_rows = std::min(most_rows, std::max(budget - group, budget / 4) / std::max<int64_t>(row, 1));
  }
  for_each_chunk(grouping.groups, most_groups, [&](int64_t group, int64_t groups) {
    const int64_t begin = grouping.first_row(group);
    const int64_t all = grouping.first_row(group + groups) - begin;
    for_each_chunk(all, groups > 1 ? all : most_rows, [&](int64_t first, int64_t rows) {
      visit(Block(grouping, group, groups, begin + first, rows, input));
    });
  });
}

}  // namespace sampled::aten
