#pragma once

#include <sampled/macros.h>

#include <cstdint>
#include <span>
#include <vector>

#include "backends/cpu/dispatch.h"
#include "core/groups.h"

namespace sampled::cpu {

/// The arguments of negative_sampling_sgd_, with every id checked.
struct SgdProblem {
  struct Table {
    float* data;
    int64_t stride;
  };
  Table input;
  Table output;
  int64_t dim;
  const int64_t* context;  // [rows, context_size]
  const int64_t* target;   // [rows]
  const int64_t* samples;  // [groups, num_samples]
  Grouping grouping;
  int64_t context_size;
  int64_t num_samples;
  float lr;
  bool cbow;
  bool remove_hits;
  bool tables_overlap;
};

/// Steps through the rows [begin, end) in order and returns the sum of their losses.
SAMPLED_DECLARE_KERNEL(double sgd_rows(const SgdProblem& problem, int64_t begin, int64_t end))

// The word2vec trainer lives outside the library and has threads of its own. These two are exported for it,
// and are no part of the C++ interface.

/// Steps through all rows on the calling thread, and returns the sum of their losses. If both tables have
/// gaps between their rows, those must hold zeros. Rows padded to a multiple of 16 columns are fastest.
SAMPLED_API double run_sgd(SgdProblem problem);

/// The table of an AliasDistribution for q(c) ~ counts[c]^power.
SAMPLED_API std::vector<int64_t> make_alias_table(std::span<const int64_t> counts, double power);

}  // namespace sampled::cpu
