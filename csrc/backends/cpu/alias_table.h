#pragma once

#include <cstdint>

namespace sampled::cpu {

/// Fills log_probs and the table of an AliasDistribution for q(c) ~ (counts[c] + smoothing)^power.
void build_alias_table(const double* counts, int64_t num_classes, double power, double smoothing,
                       int64_t* table, double* log_probs);

}  // namespace sampled::cpu
