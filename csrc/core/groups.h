#pragma once

#include <c10/macros/Macros.h>

#include <cstdint>

namespace sampled {

/// How rows share samples: row i uses group i * groups / rows, so a group is a run of rows, perhaps empty.
struct Grouping {
  /// Large groups gather their samples once and multiply. Gathering costs about as much as the dot products
  /// of this many rows, so smaller groups read those from the table where they lie.
  static constexpr int64_t kFewestMultiplied = 8;

  int64_t rows = 0;
  int64_t groups = 1;

  C10_HOST_DEVICE int64_t group_of(int64_t row) const { return groups == rows ? row : row * groups / rows; }

  C10_HOST_DEVICE bool multiplies() const { return rows >= kFewestMultiplied * groups; }

  /// Group g holds the rows from first_row(g) up to first_row(g + 1).
  C10_HOST_DEVICE int64_t first_row(int64_t group) const {
    return groups == rows ? group : (group * rows + groups - 1) / groups;
  }
};

}  // namespace sampled
