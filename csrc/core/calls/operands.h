// What the calls of the losses and the exact ops share.
#pragma once

#include <ATen/core/Reduction.h>

#include "core/checks.h"
#include "core/dispatcher.h"
#include "core/groups.h"
#include "core/rules/rules.h"
#include "core/scores.h"

namespace sampled::ops {

/// s(c) = input . weight[c] + bias[c].
struct Operands {
  /// [N, D], with the temperature and its half of the cosine applied. It has the type of the arithmetic,
  /// but plain ATen also takes a half type, which spares a GPU two copies.
  Tensor input;
  Tensor weight;
  OptionalTensor bias;  ///< Never a view of the user's, because a view cannot pass a sparse gradient back.
  bool cosine = false;  ///< Whether the kernel scales the table's rows to unit length.
  /// [N, T]. A row counts unless all its targets are ignored. With T = 0, every row does.
  Tensor target;
  int64_t ignore_index = 0;
  /// What matrix products may round their operands to. They sum in the type of the arithmetic.
  at::ScalarType product_type = at::kFloat;

  auto fields() { return std::tie(input, weight, bias, cosine, target, ignore_index, product_type); }

  at::ScalarType arithmetic() const { return weight.scalar_type() == at::kDouble ? at::kDouble : at::kFloat; }

  /// The rows of a gradient in GradientLayout::kPadded.
  int64_t padded_rows(const Tensor& slots) const {
    return std::min(weight.size(0), slots.numel() + target.numel());
  }

  void check_sizes(const char* op) const {
    check_size(op, "the number of classes", weight.size(0));
    check_size(op, "the number of features", weight.size(1));
    check_size(op, "rows x targets", input.size(0), std::max<int64_t>(target.size(1), 1));
  }

  /// The same, and how `samples` [G, K] divide the rows.
  Grouping check_sizes(const char* op, const Tensor& samples) const {
    check_size(op, "the size of samples", samples.size(0), samples.size(1));
    check_size(op, "rows x (samples + targets)", input.size(0), samples.size(1) + target.size(1));
    check_sizes(op);
    return {.rows = input.size(0), .groups = std::max<int64_t>(samples.size(0), 1)};
  }
};

/// What is done to the scores before they are compared.
struct Scoring : Operands {
  OptionalTensor exclude;  ///< [N, E]
  double softcap = 0;      ///< 0 is none.

  auto fields() { return std::tuple_cat(Operands::fields(), std::tie(exclude, softcap)); }
};

/// What a sampled loss and the exact one share.
struct Objective : Scoring {
  at::ArrayRef<double> rule;     ///< See losses::to_numbers.
  OptionalTensor target_weight;  ///< [N, T]; see losses::Target.
  OptionalTensor spread;         ///< The u of label smoothing: [G, K], or [V] for the exact loss.
  int64_t reduction = 0;
  bool sparse = false;  ///< Only autograd reads it.

  auto fields() {
    return std::tuple_cat(Scoring::fields(), std::tie(rule, target_weight, spread, reduction, sparse));
  }

  /// Whether the gradients can be found before the incoming one is known. In float16 they would underflow,
  /// since a loss is scaled only afterwards.
  bool has_early_gradients() const {
    return reduction != at::Reduction::None && product_type != at::kHalf &&
           weight.scalar_type() != at::kHalf && input.scalar_type() != at::kHalf;
  }
};

}  // namespace sampled::ops
