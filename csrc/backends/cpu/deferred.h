#pragma once

#include <c10/util/FunctionRef.h>

#include <functional>

#include "core/calls/loss.h"

namespace sampled::cpu {

/// Takes different classes [M] and their rows [M, D] of a gradient. Several threads call it at once.
using RowSink = c10::function_ref<void(const at::Tensor& classes, const at::Tensor& values)>;

/// A backward pass that has left the weight's sparse gradient for later.
struct DeferredBackward {
  ops::SampledBackwardCall::Result others;
  /// Sums that gradient a few rows at a time, and hands them on while they are in cache.
  std::function<void(RowSink)> stream;
};

/// The groups must be too small to multiply, and the weight not `wanted`. `stream` keeps the call's tensors,
/// which must not change.
DeferredBackward backward_without_weight(ops::SampledBackwardCall call);

}  // namespace sampled::cpu
