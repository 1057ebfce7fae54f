// Calls and implements ops through the dispatcher. A call is a struct of an op's arguments, whose fields()
// lists them in the order of the schema. Its shapes, dtypes and devices have been checked; its values are the
// kernels' to check.
#pragma once

#include <ATen/core/dispatch/Dispatcher.h>
#include <torch/library.h>

namespace sampled::ops {

using at::Tensor;
using OptionalTensor = std::optional<Tensor>;

/// A typed handle that calls the op `name`. Keep it in a static.
template <typename Signature>
c10::TypedOperatorHandle<Signature> find_op(const char* name) {
  return c10::Dispatcher::singleton().findSchemaOrThrow(name, "").typed<Signature>();
}

/// How the dispatcher passes an argument of type T.
template <typename T>
using Parameter = std::conditional_t<std::is_convertible_v<T, std::optional<at::Tensor>>, const T&, T>;

/// Goes between a call and the dispatcher's list of arguments.
template <typename Call, typename Fields = decltype(std::declval<Call&>().fields())>
struct Unpacked;

template <typename Call, typename... Fields>
struct Unpacked<Call, std::tuple<Fields&...>> {
  using Result = typename Call::Result;

  static Result dispatch(Call& call) {
    static const auto handle = find_op<Result(Parameter<Fields>...)>(Call::kName);
    return std::apply([](const Fields&... values) { return handle.call(values...); }, call.fields());
  }

  template <auto kKernel>
  static Result run(Parameter<Fields>... values) {
    Call call;
    call.fields() = std::tie(values...);
    return kKernel(call);
  }
};

template <typename Call>
typename Call::Result dispatch(Call call) {
  return Unpacked<Call>::dispatch(call);
}

/// Registers kKernel(call). Loading the library fails if the struct and the op's schema differ in a type.
template <typename Call, auto kKernel>
void implement(torch::Library& library) {
  library.impl(Call::kName, &Unpacked<Call>::template run<kKernel>);
}

}  // namespace sampled::ops
