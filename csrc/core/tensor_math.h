// Lets the formulas that are written on Math take tensors.
#pragma once

#include <ATen/TensorOperators.h>
#include <ATen/ops/where.h>

#include "core/math.h"

template <>
struct sampled::Math<at::Tensor> {
  static double of(double constant) { return constant; }
  static at::Tensor where(const at::Tensor& condition, const auto& chosen, const auto& other) {
    return at::where(condition, chosen, other);
  }
  static at::Tensor abs(const at::Tensor& x) { return x.abs(); }
  static at::Tensor exp(const at::Tensor& x) { return x.exp(); }
  static at::Tensor log(const at::Tensor& x) { return x.log(); }
  static at::Tensor log1p(const at::Tensor& x) { return x.log1p(); }
  static at::Tensor small_log1p(const at::Tensor& x) { return x.log1p(); }
  static at::Tensor tanh(const at::Tensor& x) { return x.tanh(); }
};
