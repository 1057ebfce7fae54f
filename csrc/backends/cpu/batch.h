// Turns the tensors that every loss and exact op takes into a Batch, checking their values.
#pragma once

#include <ATen/core/Reduction.h>

#include <optional>

#include "backends/cpu/bfloat16_product.h"
#include "backends/cpu/parallel.h"
#include "backends/cpu/problem.h"
#include "backends/cpu/tensors.h"
#include "core/calls/operands.h"

namespace sampled::cpu {

using ops::OptionalTensor;

/// A matrix, or a vector as one column. A tensor with no elements is absent.
inline Table as_table(const at::Tensor& tensor) {
  if (!tensor.defined() || tensor.numel() == 0) {
    return {};
  }
  const bool matrix = tensor.dim() == 2;
  // Asking for a mutable pointer would copy a table whose memory is shared lazily.
  return {.data = const_cast<void*>(tensor.const_data_ptr()),
          .dtype = tensor.scalar_type(),
          .rows = tensor.size(0),
          .columns = matrix ? tensor.size(1) : 1,
          .row_stride = tensor.stride(0),
          .column_stride = matrix ? tensor.stride(1) : 1};
}

/// Calls body(T()) with the type of the arithmetic for `tensor`.
template <typename Body>
auto with_precision(const at::Tensor& tensor, const Body& body) {
  if (tensor.scalar_type() == at::kDouble) {
    return body(double());
  }
  return body(float());
}

/// Room for the gradient of `rows` rows of a table, or no elements if it is not wanted.
inline at::Tensor empty_gradient(bool wanted, const at::Tensor& table, int64_t rows) {
  at::DimVector shape(table.sizes());
  shape[0] = rows;
  return empty_pooled(wanted ? shape : at::DimVector{0}, table.scalar_type());
}

/// Owns the contiguous tensors that a Batch points into.
template <typename T>
class BatchTensors {
 public:
  static constexpr at::ScalarType kDtype = c10::CppTypeToScalarType<T>::value;

  BatchTensors(const char* op, const ops::Operands& operands) : op_(op) {
    operands.check_sizes(op);
    batch_.input = reals(operands.input);
    batch_.rows = operands.input.size(0);
    batch_.weight = as_table(operands.weight);
    batch_.bias = as_table(operands.bias.value_or(at::Tensor()));
    batch_.cosine = operands.cosine;
    batch_.rounds = kDtype == at::kFloat && operands.product_type == at::kBFloat16 && has_bfloat16_product();
    batch_.target = keep<int64_t>(
        checked_ids(op, IdArgument::target(operands.ignore_index), operands.target, batch_.weight.rows));
    batch_.num_targets = operands.target.size(1);
    batch_.ignore_index = operands.ignore_index;
  }

  BatchTensors(const char* op, const ops::Scoring& scoring)
      : BatchTensors(op, static_cast<const ops::Operands&>(scoring)) {
    batch_.softcap = scoring.softcap;
    if (scoring.exclude.has_value()) {
      sort_exclusions(*scoring.exclude);
    }
  }

  const Batch<T>& batch() const { return batch_; }

  /// The tensor as an array that lives as long as this object, or null if it is absent.
  const T* reals(const OptionalTensor& tensor) {
    return tensor.has_value() ? keep<T>(as_array(*tensor, kDtype)) : nullptr;
  }

  /// The same for classes that -1 pads.
  const int64_t* padded_ids(const char* name, const at::Tensor& ids) {
    return keep<int64_t>(checked_ids(op_, IdArgument::padded(name), ids, batch_.weight.rows));
  }

  Objective<T> objective(const ops::Objective& call) {
    return {losses::from_numbers(call.rule), reals(call.target_weight), reals(call.spread)};
  }

  /// The reduced loss, and its derivative by each row's loss.
  std::pair<at::Tensor, at::Tensor> reduce(const at::Tensor& losses, int64_t reduction) const {
    at::Tensor weights = empty_pooled({batch_.rows}, kDtype);
    T* weight = weights.data_ptr<T>();
    const T* loss = losses.const_data_ptr<T>();
    int64_t counted = 0;
    double sum = 0;
    for (int64_t row = 0; row < batch_.rows; ++row) {
      weight[row] = batch_.counts(row) ? 1 : 0;
      counted += static_cast<int64_t>(weight[row]);
      sum += loss[row];
    }
    if (reduction == at::Reduction::None) {
      return {losses, weights};
    }
    if (reduction == at::Reduction::Mean && counted > 0) {
      sum /= static_cast<double>(counted);
      std::for_each(weight, weight + batch_.rows, [&](T& value) { value /= static_cast<T>(counted); });
    }
    at::Tensor reduced = empty_pooled({}, kDtype);
    *reduced.data_ptr<T>() = static_cast<T>(sum);
    return {reduced, weights};
  }

  /// The gradient by each row's loss. It is 0 for a row that does not count, whatever comes in.
  Buffer<T> row_scales(const at::Tensor& grad, const at::Tensor& row_weights) {
    const T* incoming = reals(grad);
    const T* weights = reals(row_weights);
    const int64_t step = grad.dim() == 0 ? 0 : 1;
    Buffer<T> scales(batch_.rows);
    for (int64_t row = 0; row < batch_.rows; ++row) {
      scales[row] = weights[row] == 0 ? 0 : incoming[row * step] * weights[row];
    }
    return scales;
  }

 private:
  void sort_exclusions(const at::Tensor& exclude) {
    const int64_t size = exclude.size(1);
    check_size(op_, "the size of exclude", batch_.rows, size);
    const int64_t* given = padded_ids("exclude", exclude);
    exclusions_ = Buffer<int64_t>(batch_.rows * size);
    at::parallel_for(0, batch_.rows, grain_for(64 * size), [&](int64_t begin, int64_t end) {
      for (int64_t row = begin; row < end; ++row) {
        const std::span targets = batch_.targets_of(row);
        const auto stays = [&](int64_t c) {
          return c != batch_.ignore_index && std::ranges::count(targets, c) > 0;
        };
        int64_t* own = &exclusions_[row * size];
        int64_t* last = std::remove_copy_if(given + row * size, given + (row + 1) * size, own,
                                            [&](int64_t c) { return c < 0 || stays(c); });
        std::sort(own, last);
        std::fill(std::unique(own, last), own + size, INT64_MAX);
      }
    });
    batch_.exclude = exclusions_.get();
    batch_.num_excluded = size;
  }

  template <typename Element>
  const Element* keep(at::Tensor tensor) {
    return kept_.emplace_back(std::move(tensor)).template const_data_ptr<Element>();
  }

  const char* op_;
  Batch<T> batch_;
  c10::SmallVector<at::Tensor, 8> kept_;
  Buffer<int64_t> exclusions_;
};

}  // namespace sampled::cpu
