#include <ATen/ops/empty.h>
#include <sampled/sgd.h>
#include <torch/library.h>

#include <cmath>

#include "core/dispatcher.h"
#include "core/tensor_checks.h"

namespace sampled {
namespace {

using at::Tensor;

constexpr const char* kOp = "negative_sampling_sgd_";

Tensor sgd_meta(const Tensor& input_weight, const Tensor& /*output_weight*/, const Tensor& /*context*/,
                const Tensor& /*target*/, const Tensor& /*samples*/, double /*lr*/, bool /*cbow*/,
                bool /*remove_hits*/) {
  return at::empty({}, input_weight.options());
}

void check_table(const char* name, const Tensor& table, at::Device device) {
  ops::check_dense_on(kOp, name, table, device);
  TORCH_CHECK(table.dim() == 2 && table.scalar_type() == at::kFloat, kOp, ": ", name,
              " must be a float32 matrix, but it is ", table.scalar_type(), " ", table.sym_sizes(), ".");
}

Tensor checked_sgd(const Tensor& input_weight, const Tensor& output_weight, const Tensor& context,
                   const Tensor& target, const Tensor& samples, double lr, bool cbow, bool remove_hits) {
  const at::Device device = input_weight.device();
  TORCH_CHECK(device.is_cpu() || device.is_meta(), kOp, ": input_weight must be on the CPU, but it is on ",
              device, ". On other devices, use negative_sampling_loss with an optimizer.");
  check_table("input_weight", input_weight, device);
  check_table("output_weight", output_weight, device);
  ops::check_ids(kOp, "context", context, device);
  ops::check_ids(kOp, "target", target, device);
  ops::check_ids(kOp, "samples", samples, device);
  TORCH_CHECK(input_weight.sym_size(1) == output_weight.sym_size(1), kOp,
              ": input_weight and output_weight must be equally wide, but their shapes are ",
              input_weight.sym_sizes(), " and ", output_weight.sym_sizes(), ".");
  TORCH_CHECK(target.dim() == 1 && (context.dim() == 1 || context.dim() == 2) &&
                  context.sym_size(0) == target.sym_size(0),
              kOp, ": context must be [N] or [N, C] and target [N], but their shapes are ",
              context.sym_sizes(), " and ", target.sym_sizes(), ".");
  TORCH_CHECK(
      samples.dim() == 1 || (samples.dim() == 2 && (samples.sym_size(0) >= 1 || target.sym_size(0) == 0)),
      kOp, ": samples must be [K] or [G, K] with G >= 1, but its shape is ", samples.sym_sizes(), ".");
  TORCH_CHECK(std::isfinite(static_cast<float>(lr)) && lr >= 0, kOp,
              ": lr must be finite and at least 0, but it is ", lr, ".");
  static const auto handle = ops::find_op<decltype(sgd_meta)>("sampled::_negative_sampling_sgd_");
  return handle.call(input_weight, output_weight, context.dim() == 1 ? context.unsqueeze(1) : context, target,
                     samples.dim() == 1 ? samples.unsqueeze(0) : samples, lr, cbow, remove_hits);
}

}  // namespace

Tensor negative_sampling_sgd_(const Tensor& input_weight, const Tensor& output_weight, const Tensor& context,
                              const Tensor& target, const Tensor& samples, double lr,
                              const NegativeSamplingSgdFuncOptions& options) {
  return checked_sgd(input_weight, output_weight, context, target, samples, lr, options.cbow(),
                     options.remove_hits());
}

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("negative_sampling_sgd_(Tensor(a!) input_weight, Tensor(b!) output_weight, Tensor context, Tensor target, Tensor samples, float lr, *, bool cbow=False, bool remove_hits=False) -> Tensor", &checked_sgd);
  m.def("_negative_sampling_sgd_(Tensor(a!) input_weight, Tensor(b!) output_weight, Tensor context, Tensor target, Tensor samples, float lr, *, bool cbow=False, bool remove_hits=False) -> Tensor");
}
// clang-format on

// Like an optimizer's step, it is never recorded.
TORCH_LIBRARY_IMPL(sampled, Autograd, m) {
  m.impl("_negative_sampling_sgd_", torch::CppFunction::makeFallthrough());
}

TORCH_LIBRARY_IMPL(sampled, Meta, m) {
  m.impl("_negative_sampling_sgd_", &sgd_meta);
}

}  // namespace sampled
