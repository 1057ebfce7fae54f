// What spares an eager call the op _route, where the sizes alone decide.
#pragma once

#include "ops/routed/state.h"

namespace sampled::ops {

/// Whether the exact loss is cheaper than any draw, whatever the noise.
bool is_too_small(const Scoring& call, const RoutingState& state);

/// Notes that a call has scored every class.
void report_exact(at::TensorList state);

}  // namespace sampled::ops
