// What the ops' autograd functions share.
#pragma once

#include <ATen/TensorSubclassLikeUtils.h>
#include <ATen/core/LegacyTypeDispatch.h>
#include <ATen/ops/_sparse_coo_tensor_with_dims_and_tensors.h>
#include <torch/csrc/autograd/autograd_not_implemented_fallback.h>
#include <torch/csrc/autograd/custom_function.h>

#include <span>

#include "core/calls/operands.h"
#include "core/tensor_checks.h"
#include "ops/table_gradient.h"

namespace sampled::ops {

using torch::autograd::AutogradContext;
using torch::autograd::variable_list;

template <typename Call>
typename Call::Result dispatch_below_autograd(const Call& call) {
  const at::AutoDispatchBelowADInplaceOrView guard;
  return dispatch(call);
}

/// Keeps the call that the backward pass of `op` will make.
template <typename Call>
void save_call(AutogradContext* ctx, std::string_view op, Call call) {
  variable_list tensors;
  std::vector<c10::IValue> others;
  const auto keep = [&]<typename T>(const T& field) {
    if constexpr (std::is_convertible_v<T, OptionalTensor>) {
      tensors.push_back(OptionalTensor(field).value_or(Tensor()));
    } else {
      others.emplace_back(field);
    }
  };
  std::apply([&](const auto&... fields) { (keep(fields), ...); }, call.fields());
  ctx->save_for_backward(std::move(tensors));
  ctx->saved_data["others"] = c10::ivalue::Tuple::create(std::move(others));
  ctx->saved_data["op"] = op;
  ctx->set_materialize_grads(false);
}

/// `numbers` keeps the elements of a call's one array.
template <typename Call>
Call saved_call(AutogradContext* ctx, const variable_list& tensors, std::vector<double>& numbers) {
  auto tensor = tensors.begin();
  const c10::IValue* other = ctx->saved_data["others"].toTupleRef().elements().begin();
  const auto restore = [&]<typename T>(T& field) {
    if constexpr (std::is_same_v<T, OptionalTensor>) {
      field = if_defined(*tensor++);
    } else if constexpr (std::is_same_v<T, Tensor>) {
      field = *tensor++;
    } else if constexpr (std::is_same_v<T, at::ArrayRef<double>>) {
      field = numbers = (other++)->toDoubleVector();
    } else {
      field = (other++)->to<T>();
    }
  };
  Call call;
  std::apply([&](auto&... fields) { (restore(fields), ...); }, call.fields());
  return call;
}

/// Passes a gradient on, and fails if anything differentiates it by one of its sources.
struct NoDoubleBackward : torch::autograd::Function<NoDoubleBackward> {
  static Tensor forward(AutogradContext* ctx, const c10::IValue& op, const Tensor& gradient,
                        at::TensorList /*sources*/) {
    ctx->saved_data["op"] = op;
    return gradient.clone();
  }

  static variable_list backward(AutogradContext* ctx, const variable_list& /*gradients*/) {
    TORCH_CHECK(false, ctx->saved_data["op"].toStringRef(), ": double backward is not supported.");
  }
};

/// A backward pass that autograd does not record: compute(the saved call, with `incoming` as its grad). The
/// result is padded to the `num_arguments` of the forward pass.
template <typename Call, typename Compute>
variable_list once_differentiable(AutogradContext* ctx, const Tensor& incoming, size_t num_arguments,
                                  const Compute& compute) {
  variable_list sources = ctx->get_saved_variables();
  variable_list gradients;
  if (incoming.defined()) {
    const at::NoGradGuard guard;
    std::vector<double> numbers;
    auto call = saved_call<Call>(ctx, sources, numbers);
    call.grad = incoming;
    gradients = compute(call);
  }
  gradients.resize(num_arguments);
  if (std::is_base_of_v<Operands, Call> && is_last_eager_pass(incoming)) {
    gradients[1] = pass_through_lookups(std::move(gradients[1]));
  }
  if (at::GradMode::is_enabled()) {
    sources.push_back(incoming);
    std::erase_if(sources, [](const Tensor& source) { return !source.defined(); });
    for (Tensor& gradient : gradients) {
      if (gradient.defined()) {
        gradient = NoDoubleBackward::apply(ctx->saved_data["op"], gradient, at::TensorList(sources));
      }
    }
  }
  return gradients;
}

/// Which of the input, the weight and the bias require a gradient.
inline std::array<bool, 3> required_gradients(const Operands& operands) {
  return {operands.input.requires_grad(), operands.weight.requires_grad(),
          operands.bias.has_value() && operands.bias->requires_grad()};
}

/// For a function whose first arguments are the input, the weight and the bias.
inline std::array<bool, 3> wanted_gradients(AutogradContext* ctx, const Operands& operands) {
  return {ctx->needs_input_grad(0), ctx->needs_input_grad(1),
          operands.bias.has_value() && ctx->needs_input_grad(2)};
}

/// Keeps what a forward pass has found of the gradients, for an incoming one of 1. It may be nothing.
inline void keep_found(AutogradContext* ctx, variable_list found) {
  ctx->saved_data["early"] = !found.empty();
  ctx->saved_data["found"] = std::move(found);
}

/// The gradients for the incoming `grad`, which find(an incoming gradient) works out if they were not kept.
/// The results before `first` are no gradients.
template <typename Find>
variable_list take_found(AutogradContext* ctx, const Tensor& grad, const Find& find, size_t first = 0) {
  if (!ctx->saved_data["early"].toBool()) {
    return find(grad);
  }
  // They are given away. A second backward pass finds them as the first did, and so gives the same bits.
  variable_list found = std::exchange(ctx->saved_data["found"], variable_list()).toTensorVector();
  if (found.empty()) {
    found = find(grad.new_ones({}));
  }
  const bool traced = at::isTensorSubclassLike(grad) && !grad.is_meta();
  if (!traced && grad.is_cpu() && grad.item<double>() == 1) {
    return found;
  }
  for (Tensor& gradient : std::span(found).subspan(first)) {
    if (gradient.is_floating_point()) {
      gradient = traced ? gradient.mul(grad) : gradient.mul_(grad);
    }
  }
  return found;
}

/// For a Meta kernel: the loss, and below, the results of _sampled_backward.
inline Tensor empty_loss(const Objective& call) {
  return call.reduction == at::Reduction::None
             ? call.input.new_empty_symint({call.input.sym_size(0)}, call.arithmetic())
             : call.input.new_empty({}, call.arithmetic());
}

/// `pairs` is the number of slots and targets.
inline std::tuple<Tensor, Tensor, Tensor, Tensor> empty_gradients(
    const Operands& call, std::array<bool, 3> wanted, GradientLayout layout = GradientLayout::kDense,
    const c10::SymInt& pairs = 0) {
  TORCH_CHECK(layout != GradientLayout::kSparse,
              "The size of an unpadded sparse gradient depends on the data.");
  const bool dense = layout == GradientLayout::kDense;
  const c10::SymInt rows = dense ? call.weight.sym_size(0) : call.weight.sym_size(0).min(pairs);
  const auto like = [](bool is_wanted, const Tensor& tensor, const c10::SymInt& size) {
    at::SymDimVector shape(tensor.sym_sizes());
    shape[0] = size;
    return is_wanted ? tensor.new_empty_symint(shape) : tensor.new_empty({0});
  };
  return {like(wanted[0], call.input, call.input.sym_size(0)), like(wanted[1], call.weight, rows),
          like(wanted[2], call.bias.value_or(call.weight), rows),
          call.target.new_empty_symint({!dense && (wanted[1] || wanted[2]) ? rows : 0}, at::kLong)};
}

/// A compiled graph needs a sparse gradient of static size. Small gradients get that size in eager mode too:
/// it costs next to nothing, spares a device a synchronisation, and gives tools that compare the two modes,
/// such as opcheck, the very same tensor.
inline bool pads_cheaply(const Operands& call, const Tensor& slots) {
  return call.padded_rows(slots) * call.weight.size(1) <= 1 << 16;
}

inline Tensor sparse_gradient(const Tensor& table, const Tensor& classes, const Tensor& values,
                              bool coalesced) {
  // Autograd copies a gradient unless it is the only owner of its indices and values.
  return at::_sparse_coo_tensor_with_dims_and_tensors_symint(1, table.dim() - 1, table.sym_sizes(),
                                                             classes.unsqueeze(0).clone(), values,
                                                             values.options().layout(at::kSparse), coalesced);
}

/// The kernels' gradients of those three, as autograd takes them. If `classes` is defined, the table's are
/// the rows of sparse ones.
inline variable_list finish_gradients(const Operands& operands, std::array<bool, 3> wanted,
                                      const std::array<Tensor, 3>& gradients, const Tensor& classes,
                                      bool coalesced) {
  const auto for_table = [&](const Tensor& table, const Tensor& values) {
    return classes.defined() ? sparse_gradient(table, classes, values, coalesced) : values;
  };
  return {wanted[0] ? gradients[0] : Tensor(),
          wanted[1] ? for_table(operands.weight, gradients[1]) : Tensor(),
          wanted[2] ? for_table(*operands.bias, gradients[2]) : Tensor()};
}

}  // namespace sampled::ops
