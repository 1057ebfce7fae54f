// The call of the lazy optimizers.
#pragma once

#include "core/dispatcher.h"
#include "core/updates.h"

namespace sampled::ops {

/// Steps the rows of a matrix in place. The state is contiguous, and has the type of the arithmetic.
struct UpdateCall {
  static constexpr const char* kName = "sampled::_update_rows";
  using Result = void;

  Tensor param;
  Tensor first;           ///< Adam's first moment, or Adagrad's sums.
  OptionalTensor second;  ///< Adam's second moment. Without it, the optimizer is Adagrad.
  /// The row of `param` for each row of `values`, unless they are the whole gradient. Repeated rows are
  /// merged, and a row whose merged gradient is all 0 is skipped.
  OptionalTensor rows;
  Tensor values;
  int64_t step = 0;  ///< It counts from 1.
  double lr = 0;
  double eps = 0;
  double weight_decay = 0;
  double beta1 = 0;
  double beta2 = 0;
  bool rowwise = false;  ///< Whether Adagrad has one sum for each row.

  auto fields() {
    return std::tie(param, first, second, rows, values, step, lr, eps, weight_decay, beta1, beta2, rowwise);
  }

  const char* optimizer() const { return second.has_value() ? "LazyAdam" : "LazyAdagrad"; }

  template <typename T>
  UpdateRule<T> rule() const {
    if (second.has_value()) {
      return {.kind = UpdateKind::kAdam,
              .adam = AdamRule<T>::at_step(step, lr, beta1, beta2, eps, weight_decay)};
    }
    return {.kind = rowwise ? UpdateKind::kRowwiseAdagrad : UpdateKind::kAdagrad,
            .adagrad = {static_cast<T>(lr), static_cast<T>(weight_decay), static_cast<T>(eps)}};
  }
};

}  // namespace sampled::ops
