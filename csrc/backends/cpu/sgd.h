#pragma once

#include <cstdint>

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
};

/// Steps through the rows [begin, end) in order and returns the sum of their losses.
SAMPLED_DECLARE_KERNEL(double sgd_rows(const SgdProblem& problem, int64_t begin, int64_t end))

}  // namespace sampled::cpu
