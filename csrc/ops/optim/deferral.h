// Lets a table's sparse gradient wait for the optimizer, which then sums each row and steps it at once. The
// table meanwhile has a gradient without rows.
#pragma once

#include "backends/cpu/deferred.h"

namespace sampled::ops {

/// Defers the parameter's gradients for as long as the result lives.
Tensor defer_gradients(const Tensor& param);

/// Runs a backward pass with sparse gradients and keeps the weight's for later, if that was asked for and
/// nothing else would look at it. Returns the gradients of the input, the weight and the bias, or else none.
std::vector<Tensor> try_to_defer(const SampledBackwardCall& call);

/// Throws if the parameter has both a deferred gradient and another. Call it before any parameter steps.
void check_deferred_gradient(const Tensor& param);

/// Throws if the parameter has a deferred gradient, which `op` would miss.
void refuse_deferred_gradient(const Tensor& param, std::string_view op);

/// Hands the parameter's deferred gradient, if any, to `sink`, and forgets it.
void take_deferred_gradient(const Tensor& param, cpu::RowSink sink);

}  // namespace sampled::ops
