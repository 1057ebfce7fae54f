// The exact ops on the CPU: checks values, allocates the results and calls the kernels.
#include "core/calls/exact.h"
#include "backends/cpu/batch.h"
#include "backends/cpu/exact_kernels.h"

namespace sampled::cpu {
namespace {

using at::Tensor;

/// The gradients of the input, the weight and the bias, which fill(problem) writes if a row counts. With
/// `wide` they have the input's dtype.
template <typename T, typename Call, typename Fill>
std::vector<Tensor> find_gradients(const Call& call, BatchTensors<T>& tensors, const Tensor& factors,
                                   const Tensor& grad, const Tensor& row_weights, bool wide,
                                   const Fill& fill) {
  const Tensor grad_input = empty_gradient(call.wanted[0], call.input, call.input.size(0)).zero_();
  const auto like = [&](bool wanted, const Tensor& table) {
    return empty_pooled(wanted ? table.sizes() : at::IntArrayRef(0L),
                        (wide ? call.input : table).scalar_type());
  };
  const Tensor grad_weight = like(call.wanted[1], call.weight);
  const Tensor grad_bias = like(call.wanted[2], call.bias.value_or(call.weight));
  if (row_weights.any().item<bool>()) {
    const Buffer<T> scales = tensors.row_scales(grad, row_weights);
    fill(FullGradientProblem<T>{tensors.batch(),
                                tensors.reals(call.spread),
                                tensors.reals(factors),
                                scales.get(),
                                call.wanted[0] ? grad_input.data_ptr<T>() : nullptr,
                                {as_table(grad_weight), as_table(grad_bias)}});
  } else {
    grad_weight.zero_();
    grad_bias.zero_();
  }
  return {grad_input, grad_weight, grad_bias};
}

/// How many rows to score at once if the forward pass is to find the gradients, which spares a product. It is
/// 0 where a block would be too small to repay a pass over the table, or the gradient larger than all scores,
/// or where that of a half type is too large to sum in float32.
int64_t rows_to_keep(const ops::FullLossCall& call) {
  constexpr int64_t kFewest = 256;
  constexpr int64_t kMostBytes = int64_t{256} << 20;
  const int64_t rows = call.input.size(0);
  const int64_t fitting = kMostBytes / call.input.element_size() / round_up(call.weight.size(0), 1024);
  const bool pays = call.wanted != std::array<bool, 3>{} && std::min(rows, fitting) >= kFewest &&
                    rows >= call.input.size(1) &&
                    (call.weight.dtype() == call.input.dtype() || !call.wanted[1] ||
                     call.weight.numel() * call.input.element_size() <= kMostBytes);
  return pays ? fitting : 0;
}

ops::FullLossCall::Result full_loss(const ops::FullLossCall& call) {
  return with_precision(call.input, [&]<typename T>(T /*type*/) {
    BatchTensors<T> tensors("full_cross_entropy", call);
    const Tensor losses = empty_pooled({call.input.size(0)}, call.input.scalar_type()).zero_();
    const Tensor factors =
        empty_pooled({call.input.size(0), 2 + call.target.size(1)}, call.input.scalar_type()).zero_();
    const FullLossResults<T> results{tensors.objective(call), losses.data_ptr<T>(), factors.data_ptr<T>()};
    std::vector<Tensor> gradients;
    if (const int64_t block = rows_to_keep(call); block > 0) {
      gradients = find_gradients(call, tensors, factors, losses.new_ones({}),
                                 tensors.reduce(losses, call.reduction).second, /*wide=*/true,
                                 [&](const auto& problem) {
                                   SAMPLED_KERNEL(cross_entropy_with_gradients<T>)(problem, results, block);
                                 });
    } else {
      SAMPLED_KERNEL(cross_entropy<T>)(tensors.batch(), results);
    }
    const auto [loss, row_weights] = tensors.reduce(losses, call.reduction);
    return std::tuple(loss, row_weights, factors, gradients);
  });
}

ops::FullBackwardCall::Result full_backward(const ops::FullBackwardCall& call) {
  return with_precision(call.input, [&]<typename T>(T /*type*/) {
    BatchTensors<T> tensors("full_cross_entropy", call);
    const std::vector<Tensor> gradients =
        find_gradients(call, tensors, call.factors, call.grad, call.row_weights, /*wide=*/false,
                       [](const auto& problem) { SAMPLED_KERNEL(cross_entropy_backward<T>)(problem); });
    return std::tuple(gradients[0], gradients[1], gradients[2]);
  });
}

ops::TopkCall::Result topk(const ops::TopkCall& call) {
  return with_precision(call.input, [&]<typename T>(T /*type*/) {
    const BatchTensors<T> tensors("topk", call);
    const int64_t k = call.k.expect_int();
    const Tensor scores = empty_pooled({call.input.size(0), k}, call.input.scalar_type());
    const Tensor classes = empty_pooled(scores.sizes(), at::kLong);
    if (k > 0) {
      SAMPLED_KERNEL(top_classes<T>)(tensors.batch(), k, call.log_softmax, scores.data_ptr<T>(),
                                     classes.data_ptr<int64_t>());
    }
    return std::tuple(scores, classes);
  });
}

Tensor rivals(const ops::RivalsCall& call) {
  static_assert(sizeof(Rivals) == ops::RivalsCall::kCounts * sizeof(int64_t));
  return with_precision(call.input, [&]<typename T>(T /*type*/) {
    const BatchTensors<T> targets("target_rank", static_cast<const ops::Operands&>(call));
    const BatchTensors<T> others("target_rank", call.without_targets());
    Batch<T> batch = others.batch();
    batch.target = targets.batch().target;
    batch.num_targets = targets.batch().num_targets;
    Tensor counts =
        empty_pooled({batch.rows, batch.num_targets, ops::RivalsCall::kCounts}, at::kLong).zero_();
    SAMPLED_KERNEL(count_rivals<T>)(batch, static_cast<Rivals*>(counts.data_ptr()));
    return counts;
  });
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CPU, m) {
  ops::implement<ops::FullLossCall, full_loss>(m);
  ops::implement<ops::FullBackwardCall, full_backward>(m);
  ops::implement<ops::TopkCall, topk>(m);
  ops::implement<ops::RivalsCall, rivals>(m);
}

}  // namespace sampled::cpu
