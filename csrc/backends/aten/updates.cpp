// The lazy optimizers in plain ATen: the rules of core/updates.h, on a chunk of rows at a time.
#include "backends/aten/segments.h"
#include "core/calls/update.h"

namespace sampled::aten {
namespace {

/// RoundingNoise for a tensor of elements. int64 holds its 32-bit arithmetic.
Tensor rounding_noise(int64_t step, const Tensor& elements) {
  constexpr int64_t kLow = 0xffffffff;
  const auto key = static_cast<uint32_t>(RandomStream(0).bits(step));
  const Tensor x = elements.mul(int64_t{0x9e3779b9}).add_(int64_t{key}).bitwise_and_(kLow);
  x.bitwise_xor_(x.bitwise_right_shift(16)).mul_(int64_t{0x85ebca6b}).bitwise_and_(kLow);
  x.bitwise_xor_(x.bitwise_right_shift(13)).mul_(int64_t{0xc2b2ae35}).bitwise_and_(kLow);
  return x.bitwise_right_shift_(8).to(at::kFloat).mul_(0x1p-24);
}

/// round_stochastically for a tensor.
Tensor rounded(const Tensor& values, at::ScalarType dtype, const Tensor& noise) {
  const int digits = dtype == at::kHalf ? 11 : 8;
  const Tensor exponents = values.view(at::kInt).bitwise_right_shift(23).bitwise_and_(0xff);
  exponents.clamp_min_(dtype == at::kHalf ? 127 - 14 : digits).sub_(digits - 1);
  const Tensor spacing = exponents.bitwise_left_shift_(23).view(at::kFloat);
  const Tensor steps = values.div(spacing);
  const Tensor below = steps.floor();
  return below.add(noise.lt(steps.sub(below))).mul_(spacing).to(dtype);
}

/// The rows of a sparse gradient whose sums are not all 0, and those sums.
std::pair<Tensor, Tensor> merge_rows(const char* op, const Tensor& rows, const Tensor& values,
                                     int64_t num_rows, at::ScalarType dtype) {
  const Segments segments = group_rows(op, rows, num_rows);
  const MergedRows merged(segments, std::nullopt);
  const Tensor& places = merged.of_entry;
  const Tensor sums = values.new_zeros({merged.classes.numel(), values.size(1)}, dtype);
  for_each_chunk(values.size(0), chunk_items(values, values.size(1)), [&](int64_t first, int64_t size) {
    sums.index_add_(0, places.narrow(0, first, size), values.narrow(0, first, size).to(dtype));
  });
  const Tensor live = sums.any(1).nonzero().squeeze(1);
  if (live.numel() == sums.size(0)) {
    return {merged.classes, sums};
  }
  return {merged.classes.index_select(0, live), sums.index_select(0, live)};
}

/// The rule on some rows and their states, in place. Its own expressions would take twice as long on tensors.
void apply_rule(const UpdateRule<double>& rule, const Tensor& value, const Tensor& grad,
                const std::vector<Tensor>& states) {
  if (const auto& adam = rule.adam; rule.kind == UpdateKind::kAdam) {
    states[0].add_(grad.sub(states[0]), adam.first_rate);
    states[1].mul_(adam.beta2).addcmul_(grad, grad, adam.second_rate);
    const Tensor root = states[1].sqrt().mul_(adam.root_correction).add_(adam.eps);
    value.mul_(adam.shrink).addcdiv_(states[0], root, -adam.step_size);
    return;
  }
  const auto& adagrad = rule.adagrad;
  const Tensor decayed = adagrad.weight_decay == 0 ? grad : grad.add(value, adagrad.weight_decay);
  states[0].add_(rule.kind == UpdateKind::kRowwiseAdagrad ? decayed.square().mean(1, true)
                                                          : decayed.square());
  value.addcdiv_(decayed, states[0].sqrt().add_(adagrad.eps), -adagrad.lr);
}

void update_rows(const ops::UpdateCall& call) {
  const KernelScope scope;
  const Tensor& param = call.param;
  std::vector states{call.first};
  if (call.second.has_value()) {
    states.push_back(*call.second);
  }
  note_missing_kernels(param);
  const at::ScalarType dtype = states[0].scalar_type();
  const int64_t columns = param.size(1);
  Tensor touched;
  Tensor gradient = call.values;
  if (call.rows.has_value()) {
    std::tie(touched, gradient) = merge_rows(call.optimizer(), *call.rows, call.values, param.size(0), dtype);
  }
  for_each_chunk(gradient.size(0), chunk_items(param, columns), [&](int64_t first, int64_t size) {
    const bool sparse = touched.defined();
    const Tensor ids = sparse ? touched.narrow(0, first, size)
                              : at::arange(first, first + size, param.options().dtype(at::kLong));
    const auto read = [&](const Tensor& tensor) {
      const Tensor table = tensor.view({param.size(0), -1});
      return sparse ? table.index_select(0, ids) : table.narrow(0, first, size);
    };
    const auto write = [&](const Tensor& part, const Tensor& tensor) {
      const Tensor table = tensor.view({param.size(0), -1});
      sparse ? table.index_copy_(0, ids, part) : table.narrow(0, first, size).copy_(part);
    };

    Tensor updated = read(param).to(dtype);
    std::vector<Tensor> parts(states.size());
    std::ranges::transform(states, parts.begin(), read);
    apply_rule(call.rule<double>(), updated, gradient.narrow(0, first, size).to(dtype), parts);
    if (param.scalar_type() != dtype) {
      const Tensor elements = at::arange(columns, ids.options()).add(ids.unsqueeze(1), columns);
      updated = rounded(updated, param.scalar_type(), rounding_noise(call.step, elements));
    }
    write(updated, param);
    for (size_t i = 0; i < states.size(); ++i) {
      write(parts[i], states[i]);
    }
  });
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CompositeExplicitAutograd, m) {
  ops::implement<ops::UpdateCall, update_rows>(m);
}

}  // namespace sampled::aten
