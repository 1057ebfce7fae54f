// What the losses and the exact ops share, here and on CUDA.
#pragma once

#include <ATen/core/Reduction.h>
#include <ATen/ops/linalg_vector_norm.h>

#include "backends/aten/multiply.h"
#include "backends/aten/slots.h"
#include "core/budget.h"

namespace sampled::aten {

/// The table, read in the type of the arithmetic. Only the rows that are asked for are cast.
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
        dtype(operands.arithmetic()),
        multiplied(product_type(operands)) {
    if (bias.defined() && bias.dim() == 2) {
      bias = bias.select(1, 0);
    }
  }

  /// What some rows of the table enter a product as.
  Tensor operand(const Tensor& rows) const { return (cosine ? unit_length(rows) : rows).to(multiplied); }

  /// That of the classes `ids` [...], as [..., D].
  Tensor vectors(const Tensor& ids) const {
    return operand(weight.index_select(0, ids.flatten())).unflatten(0, ids.sizes());
  }

  /// The dtype to sum `rows` rows of the weight's gradient in. A half type is summed in place where a wider
  /// copy would be large. Each block then rounds the sums once more.
  at::ScalarType summed(int64_t rows) const {
    const bool large = rows * weight.size(1) * static_cast<int64_t>(sizeof(float)) > block_bytes(weight) / 8;
    return large && multiplied == weight.scalar_type() ? multiplied : dtype;
  }

  Tensor biases(const Tensor& ids) const {
    return bias.defined() ? bias.index_select(0, ids.flatten()).to(dtype).view(ids.sizes())
                          : ids.new_zeros(ids.sizes(), dtype);
  }

  /// Turns the gradient by operand(rows) into the gradient by `rows`, for cosine scores.
  void chain_gradient(const Tensor& rows, const Tensor& gradient) const {
    const Tensor norm = norms(rows);
    const Tensor unit = unit_length(rows);
    gradient.sub_(unit.mul(unit.mul(gradient).sum(1, true)))
        .div_(norm)
        .masked_fill_(norm.le(kSmallestNorm), 0);
  }

 private:
  Tensor norms(const Tensor& rows) const {
    return at::linalg_vector_norm(rows, 2, -1, /*keepdim=*/true, dtype);
  }

  Tensor unit_length(const Tensor& rows) const { return rows.div(norms(rows).clamp_min_(kSmallestNorm)); }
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
  // soft_capped, without its temporaries.
  const Tensor hidden = scores.isneginf();
  Tensor slopes = scores.div_(softcap).tanh_().square().neg_().add_(1);
  scores.mul_(softcap).masked_fill_(hidden, -INFINITY);
  return slopes;
}

/// The bytes that a loss holds at once for each of a block's scores.
inline int64_t score_bytes(const ops::Scoring& call, const Classes& classes, bool smoothed) {
  const auto wide = static_cast<int64_t>(c10::elementSize(classes.dtype));
  const int64_t copies = 1 + (call.softcap > 0 ? 1 : 0) + (smoothed ? 2 : 0);
  return copies * wide + (call.softcap > 0 || smoothed ? 3 : 2);
}

/// The sums of label smoothing over the last dimension of the scores.
struct Smoothing {
  Tensor each;    ///< u, and 0 for a class that is left out. All three are undefined without smoothing.
  Tensor spread;  ///< The sum of u.
  Tensor pull;    ///< The sum of u times the score.

  Smoothing(const Tensor& scores, const Tensor& u) {
    if (u.defined()) {
      const Tensor hidden = scores.isneginf();
      each = at::where(hidden, 0, u.to(scores.scalar_type()));
      spread = each.sum(-1, true);
      pull = scores.mul(each).masked_fill_(hidden, 0).sum(-1, true);
    }
  }
};

/// The derivative of the reduced loss by each row's loss, given which rows count.
inline Tensor weights_of_rows(const Tensor& counts, at::ScalarType dtype, int64_t reduction) {
  const Tensor weights = counts.to(dtype);
  return reduction == at::Reduction::Mean ? weights.div(weights.sum().clamp_min_(1)) : weights;
}

inline Tensor reduce(const Tensor& losses, const Tensor& row_weights, int64_t reduction) {
  return reduction == at::Reduction::None ? losses : losses.mul(row_weights).sum();
}

/// The gradient by each row's loss, as [N, 1]. It is 0 for a row that does not count, whatever comes in.
inline Tensor row_scales(const OptionalTensor& grad, const Tensor& row_weights) {
  return (grad.has_value() ? row_weights.mul(*grad).masked_fill_(row_weights.eq(0), 0) : row_weights)
      .unsqueeze(1);
}

/// Zeros for the gradient of `rows` rows of a table, or no elements if it is not wanted.
inline Tensor zero_gradient(bool wanted, const Tensor& table, int64_t rows,
                            std::optional<at::ScalarType> dtype = std::nullopt) {
  at::DimVector shape(table.sizes());
  shape[0] = rows;
  return table.new_zeros(wanted ? shape : at::DimVector{0}, dtype.value_or(table.scalar_type()));
}

}  // namespace sampled::aten
