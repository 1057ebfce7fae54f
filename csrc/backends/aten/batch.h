// What the losses and the exact ops share, here and on CUDA.
#pragma once

#include <ATen/core/Reduction.h>
#include <ATen/ops/linalg_vector_norm.h>

#include "backends/aten/multiply.h"
#include "backends/aten/slots.h"

namespace sampled::aten {

/// The table, read in the precision of the input. Only the rows that are asked for are cast.
struct Classes {
  Tensor weight;
  Tensor bias;  ///< [V], or undefined.
  bool cosine;
  at::ScalarType dtype;
  at::ScalarType multiplied;  ///< The dtype of the products' operands.

  explicit Classes(const ops::Operands& operands)
      : weight(operands.weight),
        bias(if_any(operands.bias)),
        cosine(operands.cosine),
        dtype(operands.input.scalar_type()),
        multiplied(product_type(operands)) {
    if (bias.defined() && bias.dim() == 2) {
      bias = bias.select(1, 0);
    }
  }

  /// The vectors that score some rows of the table.
  Tensor widen(const Tensor& rows) const {
    const Tensor wide = rows.to(dtype);
    return cosine ? wide.div(norms(wide).clamp_min_(kSmallestNorm)) : wide;
  }

  /// The product of two matrices, or of two batches of them.
  Tensor product(const Tensor& left, const Tensor& right) const {
    const auto operand = [&](const Tensor& given) {
      return (given.dim() == 2 ? given.unsqueeze(0) : given).to(multiplied);
    };
    const Tensor result = multiply(operand(left), operand(right));
    return left.dim() == 2 ? result.squeeze(0) : result;
  }

  /// The vectors [..., D] of ids [...]. That of -1 is 0.
  Tensor vectors(const Tensor& ids) const {
    const Tensor flat = ids.flatten();
    Tensor rows = weight.index_select(0, flat.clamp_min(0));
    return widen(rows.masked_fill_(flat.lt(0).unsqueeze(1), 0)).unflatten(0, ids.sizes());
  }

  Tensor biases(const Tensor& ids) const {
    return bias.defined() ? bias.index_select(0, ids.flatten().clamp_min(0)).to(dtype).view(ids.sizes())
                          : ids.new_zeros(ids.sizes(), dtype);
  }

  /// Turns the gradient by widen(rows) into the gradient by `rows`, for cosine scores.
  void chain_gradient(const Tensor& rows, const Tensor& gradient) const {
    const Tensor norm = norms(rows.to(dtype));
    const Tensor unit = widen(rows);
    gradient.sub_(unit.mul(unit.mul(gradient).sum(1, true)))
        .div_(norm)
        .masked_fill_(norm.le(kSmallestNorm), 0);
  }

 private:
  static Tensor norms(const Tensor& rows) { return at::linalg_vector_norm(rows, 2, -1, /*keepdim=*/true); }
};

/// Checked int64 targets, with -1 in place of ignore_index.
inline Tensor checked_targets(const char* op, const ops::Operands& operands) {
  const Tensor ids =
      checked_ids(op, IdArgument::target(operands.ignore_index), operands.target, operands.weight.size(0));
  return ids.masked_fill(ids.eq(operands.ignore_index), -1);
}

/// Caps scores in place if `softcap` is set, and returns the slope of that, or an undefined tensor.
inline Tensor cap_scores(const Tensor& scores, double softcap) {
  if (softcap == 0) {
    return {};
  }
  const Sloped<Tensor> capped = soft_capped(scores, softcap);
  scores.copy_(capped.value);
  return capped.slope;
}

/// A derivative by capped scores as one by the scores, given the result of cap_scores.
inline Tensor before_cap(const Tensor& derivative, const Tensor& slope) {
  return slope.defined() ? derivative.mul(slope) : derivative;
}

/// The reduced loss, and its derivative by each row's loss. `counted` [N] is 1 for a row that counts, or 0.
inline std::pair<Tensor, Tensor> reduce(const Tensor& losses, const Tensor& counted, int64_t reduction) {
  const Tensor weights = counted.to(losses.scalar_type());
  if (reduction != at::Reduction::Mean) {
    return {reduction == at::Reduction::None ? losses : losses.sum(), weights};
  }
  const Tensor count = weights.sum().clamp_min_(1);
  return {losses.sum().div_(count), weights.div(count)};
}

/// The gradient by each row's loss, as [N, 1]. It is 0 for a row that does not count, whatever comes in.
inline Tensor row_scales(const Tensor& grad, const Tensor& row_weights) {
  return row_weights.mul(grad).masked_fill_(row_weights.eq(0), 0).unsqueeze(1);
}

/// Zeros for the gradient of `rows` rows of a table, or no elements if it is not wanted.
inline Tensor zero_gradient(bool wanted, const Tensor& table, int64_t rows) {
  at::DimVector shape(table.sizes());
  shape[0] = rows;
  return table.new_zeros(wanted ? shape : at::DimVector{0});
}

}  // namespace sampled::aten
