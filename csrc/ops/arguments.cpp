#include "ops/arguments.h"

#include <ATen/ExpandUtils.h>
#include <ATen/autocast_mode.h>
#include <ATen/ops/_assert_async.h>
#include <ATen/ops/empty.h>

#include "backends/aten/support.h"
#include "core/calls/scaling.h"
#include "core/tensor_checks.h"

namespace sampled::ops {
namespace {

void check_precision(const char* op, const char* name, const Tensor& tensor, const Tensor& weight) {
  check_floating(op, name, tensor, weight.device());
  TORCH_CHECK((tensor.scalar_type() == at::kDouble) == (weight.scalar_type() == at::kDouble), op, ": ", name,
              " is ", tensor.scalar_type(), " but weight is ", weight.scalar_type(),
              ". float64 does not mix with other dtypes; convert one of them.");
}

void check_table(const char* op, const Tensor& input, const Tensor& weight, const Tensor& bias) {
  check_floating(op, "weight", weight, weight.defined() ? weight.device() : at::kCPU);
  TORCH_CHECK(weight.dim() == 2 && weight.sym_size(0) >= 1 && weight.sym_size(1) >= 1, op,
              ": weight must have the shape [V, D] with V, D >= 1, but its shape is ", weight.sym_sizes(),
              ".");
  check_precision(op, "input", input, weight);
  TORCH_CHECK(input.dim() >= 1 && input.sym_size(-1) == weight.sym_size(1), op,
              ": input must have the shape [..., ", weight.sym_size(1),
              "] to match weight, but its shape is ", input.sym_sizes(), ".");
  if (bias.defined()) {
    check_precision(op, "bias", bias, weight);
    TORCH_CHECK((bias.dim() == 1 || (bias.dim() == 2 && bias.sym_size(1) == 1)) &&
                    bias.sym_size(0) == weight.sym_size(0),
                op, ": bias must have the shape [V] or [V, 1] with V = ", weight.sym_size(0),
                ", but its shape is ", bias.sym_sizes(), ".");
  }
}

Tensor inverse_temperature(const char* op, const Tensor& temperature, const Tensor& input) {
  // As in PyTorch's own ops, a scalar on the CPU goes with any device.
  check_floating(op, "temperature", temperature, temperature.is_cpu() ? at::kCPU : input.device());
  TORCH_CHECK(temperature.sym_numel() == 1, op, ": temperature must be a scalar, but its shape is ",
              temperature.sym_sizes(), ".");
  at::_assert_async(temperature.gt(0), std::string(op) + ": temperature must be above 0.");
  return to_match(input, input.scalar_type(), temperature.reshape({})).reciprocal();
}

/// The half type that PyTorch's own linear layer would multiply in, or else the type of the arithmetic.
at::ScalarType product_type_of(const Tensor& input, const Tensor& weight) {
  const at::DeviceType device = weight.device().type();
  if (weight.scalar_type() != at::kDouble && at::autocast::is_autocast_available(device) &&
      at::autocast::is_autocast_enabled(device)) {
    return at::autocast::get_autocast_dtype(device);
  }
  return at::promote_types(input.scalar_type(), weight.scalar_type());
}

/// Lists of targets [N, T] would be taken for the classes 0 and 1, many times each. A few short lists can
/// hold only those by chance, so the rows must also be as wide as one-hot rows could be.
void refuse_one_hot(const char* op, const Tensor& lists, const Scoring& scoring) {
  const c10::SymInt width = lists.sym_size(1);
  const c10::SymInt num_classes = scoring.weight.sym_size(0);
  const bool pads_with_them = scoring.ignore_index == 0 || scoring.ignore_index == 1;
  if (width < 2 || width > num_classes || (width < num_classes && (width == 2 || pads_with_them))) {
    return;
  }
  const Tensor ones = lists.eq(1);
  const Tensor zeros = lists.eq(0);
  constexpr const char* kProblem =
      "target holds one-hot rows, but it must hold class ids. Pass target.argmax(-1), or list each row's "
      "classes.";
  aten::check_none((ones | zeros).all() & ones.any() & zeros.any(1).all(), op, kProblem,
                   [&](int64_t /*i*/) { TORCH_CHECK_VALUE(false, op, ": ", kProblem); });
}

/// [N, T], with T >= 1.
Tensor flat_target(const char* op, const Tensor& target, c10::SymIntArrayRef leading,
                   const Scoring& scoring) {
  check_ids(op, "target", target, scoring.weight.device());
  const bool several =
      target.dim() == std::ssize(leading) + 1 && target.sym_sizes().slice(0, leading.size()) == leading;
  TORCH_CHECK(several || target.sym_sizes() == leading, op, ": target must have the input's leading shape, ",
              leading, ", or that and one more dimension, but its shape is ", target.sym_sizes(), ".");
  const c10::SymInt rows = scoring.input.sym_size(0);
  if (several && target.sym_size(-1) == 0) {
    return target.new_full_symint({rows, 1}, scoring.ignore_index, at::kLong);
  }
  return target.reshape_symint({rows, several ? target.sym_size(-1) : 1});
}

/// [N, E].
Tensor flat_exclude(const char* op, const Tensor& exclude, c10::SymIntArrayRef leading,
                    const Scoring& scoring) {
  check_ids(op, "exclude", exclude, scoring.weight.device());
  at::SymDimVector shape(leading);
  shape.push_back(exclude.dim() > 0 ? exclude.sym_size(-1) : 0);
  // Broadcasting from the right could pair the lists with the wrong dimension, so all or none must be there.
  const bool aligned = exclude.dim() == 1 || exclude.dim() == std::ssize(shape);
  TORCH_CHECK(aligned && at::is_expandable_to(exclude.sym_sizes(), shape), op,
              ": exclude must have the input's leading shape, ", leading,
              ", and one more dimension, or be one list for all rows, but its shape is ", exclude.sym_sizes(),
              ".");
  const int64_t padding = scoring.ignore_index;
  const bool is_class = padding >= 0 && scoring.weight.sym_size(0) > padding;
  const Tensor classes = is_class || padding == -1 ? exclude : exclude.masked_fill(exclude.eq(padding), -1);
  return classes.expand_symint(shape).reshape_symint({scoring.input.sym_size(0), shape.back()});
}

}  // namespace

void check_settings(std::string_view op, const OpSettings& settings) {
  for (const auto& [name, value] :
       {std::pair("pos_weight", settings.pos_weight), {"z_loss", settings.z_loss}}) {
    require(op, std::isfinite(value) && value >= 0, name, "finite and at least 0", value);
  }
  const double softcap = settings.softcap.value_or(1);
  require(op, std::isfinite(softcap) && softcap > 0, "softcap", "finite and above 0", softcap);
  const double smoothing = settings.label_smoothing;
  require(op, smoothing >= 0 && smoothing <= 1, "label_smoothing", "from 0 to 1", smoothing);
}

Flattened::Flattened(const char* op, const Tensor& input, const Tensor& weight, const Tensor& bias,
                     const OptionalTensor& target, const OpSettings& settings, bool keeps_half)
    : op_(op) {
  check_settings(op, settings);
  check_table(op, input, weight, bias);
  leading_.assign(input.sym_sizes().begin(), input.sym_sizes().end() - 1);
  c10::SymInt rows = 1;
  for (const c10::SymInt& size : leading_) {
    rows *= size;
  }
  // The table is never cast, under autocast or otherwise: kernels widen the rows that they gather.
  scoring_.input = input.dim() == 2 ? input : input.reshape_symint({rows, weight.sym_size(1)});
  scoring_.weight = weight;
  if (!keeps_half || settings.cosine || settings.temperature.defined()) {
    scoring_.input = scoring_.input.to(scoring_.arithmetic());
  }
  scoring_.bias = if_defined(bias);
  scoring_.cosine = settings.cosine;
  scoring_.ignore_index = settings.ignore_index;
  scoring_.product_type = product_type_of(input, weight);
  scoring_.softcap = settings.softcap.value_or(0);
  scoring_.target = target.has_value() ? flat_target(op, *target, leading_, scoring_)
                                       : at::empty_symint({rows, 0}, input.options().dtype(at::kLong));
  if (target.has_value() && !settings.target_weight.defined()) {
    refuse_one_hot(op, scoring_.target, scoring_);
  }
  if (settings.exclude.defined()) {
    scoring_.exclude = flat_exclude(op, settings.exclude, leading_, scoring_);
  }
  if (settings.cosine || settings.temperature.defined()) {
    scale_input(settings.temperature);
  }
}

void Flattened::scale_input(const Tensor& temperature) {
  Tensor& input = scoring_.input;
  const Tensor scalar =
      temperature.defined() ? inverse_temperature(op_, temperature, input) : input.new_ones({});
  if (!scoring_.cosine && !scalar.requires_grad()) {
    input = input.mul(scalar);
    return;
  }
  const Tensor ignored = scoring_.target.sym_size(1) > 0
                             ? scoring_.target.eq(scoring_.ignore_index).all(1)
                             : input.new_zeros_symint({input.sym_size(0)}, at::kBool);
  input = dispatch(ScaleInputCall{input, scalar, ignored, scoring_.cosine, op_});
}

Tensor Flattened::samples(const Tensor& given) const {
  check_ids(op_, "samples", given, scoring_.weight.device());
  TORCH_CHECK(
      given.dim() == 1 || (given.dim() == 2 && (given.sym_size(0) >= 1 || scoring_.input.sym_size(0) == 0)),
      op_, ": samples must have the shape [K], or [G, K] with G >= 1, but its shape is ", given.sym_sizes(),
      ".");
  return given.dim() == 1 ? given.unsqueeze(0) : given;
}

OptionalTensor Flattened::constants(const char* name, const Tensor& values, const char* ids_name,
                                    const Tensor& ids, const Tensor& flat_ids) const {
  if (!values.defined()) {
    return std::nullopt;
  }
  check_floating(op_, name, values, ids.device());
  TORCH_CHECK(values.sym_sizes() == ids.sym_sizes(), op_, ": ", name, " must have the shape of ", ids_name,
              ", ", ids.sym_sizes(), ", but its shape is ", values.sym_sizes(), ".");
  Tensor constant = values.requires_grad() ? values.detach() : values;
  if (constant.dim() == 2 && constant.sym_sizes() == flat_ids.sym_sizes()) {
    return constant;
  }
  // An empty list of targets has become one that is ignored.
  const bool padded = constant.sym_numel() != flat_ids.sym_numel();
  return padded ? std::nullopt : OptionalTensor(constant.reshape_symint(flat_ids.sym_sizes()));
}

Tensor Flattened::unflatten(const Tensor& result) const {
  at::SymDimVector shape = leading_;
  shape.append(result.sym_sizes().begin() + 1, result.sym_sizes().end());
  return leading_.size() == 1 ? result : result.reshape_symint(shape);
}

OpSettings score_settings(const OptionalTensor& temperature, bool cosine, const OptionalTensor& exclude) {
  return {.temperature = or_undefined(temperature), .cosine = cosine, .exclude = or_undefined(exclude)};
}

OpSettings loss_settings(const char* op, std::string_view reduction, int64_t ignore_index, bool sparse,
                         const OptionalTensor& temperature, bool cosine, const OptionalTensor& exclude) {
  OpSettings settings = score_settings(temperature, cosine, exclude);
  if (reduction != "mean") {
    require(op, reduction == "sum" || reduction == "none", "reduction", R"("mean", "sum" or "none")",
            reduction);
    settings.reduction = reduction == "sum" ? Reduction(torch::kSum) : Reduction(torch::kNone);
  }
  settings.ignore_index = ignore_index;
  settings.sparse = sparse;
  return settings;
}

OpSettings with_softmax(OpSettings settings, std::optional<double> softcap, double label_smoothing,
                        double z_loss, const OptionalTensor& class_weight,
                        const OptionalTensor& target_weight) {
  settings.softcap = softcap;
  settings.label_smoothing = label_smoothing;
  settings.z_loss = z_loss;
  settings.class_weight = or_undefined(class_weight);
  settings.target_weight = or_undefined(target_weight);
  return settings;
}

Tensor to_match(const Tensor& input, at::ScalarType dtype, const Tensor& value) {
  // An op takes a number on the CPU as an argument of its launch. A copy could not be captured in a CUDA
  // graph.
  return value.device() == input.device() ? value.to(dtype) : input.new_ones({}, dtype).mul(value.to(dtype));
}

}  // namespace sampled::ops
