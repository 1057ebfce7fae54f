// What the ops' autograd functions share.
#pragma once

#include <ATen/TensorSubclassLikeUtils.h>
#include <ATen/core/LegacyTypeDispatch.h>
#include <ATen/ops/_sparse_coo_tensor_with_dims_and_tensors.h>
#include <torch/csrc/autograd/autograd_not_implemented_fallback.h>
#include <torch/csrc/autograd/custom_function.h>

#include "core/calls/operands.h"
#include "core/tensor_checks.h"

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

/// Keeps what a forward pass has found of the gradients, for an incoming one of 1.
inline void keep_found(AutogradContext* ctx, variable_list found) {
  ctx->saved_data["found"] = std::move(found);
}

/// Those, with the floating ones times `grad`. They are given away, so a second backward pass gets none.
inline variable_list take_found(AutogradContext* ctx, const Tensor& grad) {
  variable_list found = std::exchange(ctx->saved_data["found"], variable_list()).toTensorVector();
  const bool traced = at::isTensorSubclassLike(grad);
  if (found.empty() || (!traced && grad.is_cpu() && grad.item<double>() == 1)) {
    return found;
  }
  for (Tensor& gradient : found) {
    if (gradient.is_floating_point()) {
      gradient = traced ? gradient.mul(grad) : gradient.mul_(grad);
    }
  }
  return found;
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
