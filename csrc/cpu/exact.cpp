// The exact ops on the CPU: checks values, allocates the results and calls the kernels.
#include "cpu/batch.h"
#include "cpu/exact_kernels.h"

namespace sampled::cpu {
namespace {

using at::Tensor;

ops::FullLossCall::Result full_loss(const ops::FullLossCall& call) {
  return with_precision(call.input, [&]<typename T>(T /*type*/) {
    BatchTensors<T> tensors("full_cross_entropy", call);
    const Tensor losses = empty_pooled({call.input.size(0)}, call.input.scalar_type());
    const Tensor factors =
        empty_pooled({call.input.size(0), 2 + call.target.size(1)}, call.input.scalar_type());
    SAMPLED_KERNEL(cross_entropy<T>)(tensors.batch(), tensors.objective(call), losses.data_ptr<T>(),
                                     factors.data_ptr<T>());
    const auto [loss, row_weights] = tensors.reduce(losses, call.reduction);
    return std::tuple(loss, row_weights, factors);
  });
}

ops::FullBackwardCall::Result full_backward(const ops::FullBackwardCall& call) {
  return with_precision(call.input, [&]<typename T>(T /*type*/) {
    BatchTensors<T> tensors("full_cross_entropy", call);
    const Tensor grad_input = empty_gradient(call.wanted[0], call.input, call.input.size(0)).zero_();
    const Tensor grad_weight = empty_gradient(call.wanted[1], call.weight, call.weight.size(0));
    const Tensor grad_bias =
        empty_gradient(call.wanted[2], call.bias.value_or(call.weight), call.weight.size(0));
    if (call.row_weights.any().item<bool>()) {
      const Buffer<T> scales = tensors.row_scales(call.grad, call.row_weights);
      SAMPLED_KERNEL(cross_entropy_backward<T>)({tensors.batch(),
                                                 tensors.reals(call.spread),
                                                 tensors.reals(call.factors),
                                                 scales.get(),
                                                 call.wanted[0] ? grad_input.data_ptr<T>() : nullptr,
                                                 {as_table(grad_weight), as_table(grad_bias)}});
    } else {
      grad_weight.zero_();
      grad_bias.zero_();
    }
    return std::tuple(grad_input, grad_weight, grad_bias);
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

Tensor target_rank(const ops::TargetRankCall& call) {
  return with_precision(call.input, [&]<typename T>(T /*type*/) {
    const BatchTensors<T> tensors("target_rank", call);
    Tensor ranks = empty_pooled(call.target.sizes(), at::kLong);
    SAMPLED_KERNEL(target_ranks<T>)(tensors.batch(), call.loses_ties, ranks.data_ptr<int64_t>());
    return ranks;
  });
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CPU, m) {
  ops::implement<ops::FullLossCall, full_loss>(m);
  ops::implement<ops::FullBackwardCall, full_backward>(m);
  ops::implement<ops::TopkCall, topk>(m);
  ops::implement<ops::TargetRankCall, target_rank>(m);
}

}  // namespace sampled::cpu
