// The sampled losses and scores on CUDA, for groups too small to multiply. Only an unpadded sparse gradient
// waits for the device, to learn its size.
#include "backends/cuda/backward_kernels.h"
#include "backends/cuda/forward_kernels.h"
#include "backends/cuda/pair_tensors.h"
#include "backends/cuda/trust.h"
#include "core/calls/loss.h"

namespace sampled::cuda {
namespace {

ops::SampledLossCall::Result sampled_loss(const ops::SampledLossCall& call) {
  const losses::Rule rule = losses::from_numbers(call.rule);
  const char* op = losses::name_of(rule);
  const Tensor& input = call.input;
  const int64_t rows = call.check_sizes(op, call.samples).rows;
  return with_precision(input, [&]<typename T>(T /*type*/) {
    const Tensor coefficients =
        input.new_empty({rows, coefficient_width(call.samples.size(1) + call.target.size(1))});
    PairTensors<T> tensors(call, call.samples, coefficients);
    const Tensor exclusions = aten::sorted_exclusions(op, call);
    const Tensor by_row = input.new_empty({2, rows});
    const Tensor scratch = input.new_empty({rows, call.target.size(1), 2});
    ApplyRule<T> apply{.rule = rule,
                       .softcap = call.softcap,
                       .sample_log_q = tensors.reals(call.sample_log_q),
                       .target_log_q = tensors.reals(call.target_log_q),
                       .log_z = tensors.reals(call.log_z),
                       .target_weight = tensors.reals(call.target_weight),
                       .spread = tensors.reals(call.spread),
                       .exclude = elements_of<int64_t>(exclusions),
                       .num_excluded = exclusions.defined() ? exclusions.size(1) : 0,
                       .remove_hits = call.remove_hits,
                       .scratch = scratch.data_ptr<T>(),
                       .losses = by_row.data_ptr<T>(),
                       .counted = by_row.data_ptr<T>() + rows};
    Tensor slots = tensors.score(apply.sample_log_q, apply.target_log_q);
    apply.pairs = tensors.pairs();
    launch(input.device(), rows, apply);
    const Tensor row_gradients = call.input_gradient ? tensors.weighted_sums() : input.new_empty({0});
    if (exclusions.defined()) {
      slots = aten::kept_slots(slots, exclusions, by_row[1]);
    }

    if (call.reduction == at::Reduction::None) {
      return std::tuple(by_row[0].clone(), by_row[1].clone(), slots, coefficients, row_gradients);
    }
    const Tensor totals = by_row.sum(1);
    const Tensor loss = input.new_empty({});
    const Tensor row_weights = input.new_empty({rows});
    launch(input.device(), rows + 1,
           TakeMean<T>{totals.const_data_ptr<T>(), call.reduction == at::Reduction::Mean, apply.counted,
                       loss.data_ptr<T>(), row_weights.data_ptr<T>()});
    return std::tuple(loss, row_weights, slots, coefficients, row_gradients);
  });
}

Tensor sampled_scores(const ops::SampledScoresCall& call) {
  const Tensor& input = call.input;
  Tensor scores =
      input.new_empty({call.check_sizes("sampled_scores", call.samples).rows, call.samples.size(1)});
  with_precision(input, [&]<typename T>(T /*type*/) {
    PairTensors<T> tensors(call, call.samples, scores);
    tensors.score();
  });
  return scores;
}

Tensor weighted_samples(const ops::SumSamplesCall& call) {
  return with_precision(call.input, [&]<typename T>(T /*type*/) {
    PairTensors<T> tensors(call, call.samples, call.coefficients);
    return tensors.weighted_sums();
  });
}

/// The gradients of the weight and the bias, and the class of each of their rows if they are sparse.
template <typename T>
std::tuple<Tensor, Tensor, Tensor> table_gradients(const ops::SampledBackwardCall& call,
                                                   const PairTensors<T>& tensors,
                                                   const RowScales<T>& scales) {
  const Pairs<T>& pairs = tensors.pairs();
  const at::Device device = call.input.device();
  const GradientLayout layout = call.gradient_layout();
  const Tensor ids = call.slots.new_empty({call.input.size(0) * pairs.columns()}, at::kInt);
  launch(device, ids.numel(), ListClasses<T>{pairs, ids.data_ptr<int32_t>()});
  const aten::Segments segments(ids, pairs.num_classes);

  const Tensor counts = ids.new_empty({layout == GradientLayout::kDense ? 0 : ids.numel()}, at::kLong);
  int64_t rows = layout == GradientLayout::kDense ? pairs.num_classes : call.padded_rows(call.slots);
  if (counts.numel() > 0) {
    launch(device, counts.numel(), MarkStarts{keys_of(segments), counts.data_ptr<int64_t>()});
    counts.cumsum_(0);
  }
  if (layout == GradientLayout::kSparse) {
    rows = counts.numel() > 0 ? counts[-1].item<int64_t>() : 0;
  }
  const auto allocate = [&](bool wanted, const Tensor& like) {
    at::DimVector shape(like.sizes());
    shape[0] = rows;
    Tensor result = like.new_empty(wanted ? shape : at::DimVector{0});
    return layout == GradientLayout::kSparse || !wanted ? result : result.zero_();
  };
  const Tensor grad_weight = allocate(call.wanted[1], call.weight);
  const Tensor grad_bias = allocate(call.wanted[2], call.bias.value_or(call.weight));
  const Tensor classes = allocate(layout != GradientLayout::kDense, counts);

  launch_over_segments(segments, GradientTerms<T>{pairs, scales},
                       1 + (call.wanted[1] ? pairs.input.quads() : 0), [&](const auto& sums) {
                         return TableGradient<T>{sums, elements_of<int64_t>(counts),
                                                 classes.data_ptr<int64_t>(), as_table<T>(grad_weight),
                                                 as_table<T>(grad_bias)};
                       });
  // The classes rise, so this makes the spare rows repeat the last.
  return {grad_weight, grad_bias,
          layout == GradientLayout::kPadded ? std::get<0>(classes.cummax(0)) : classes};
}

ops::SampledBackwardCall::Result sampled_backward(const ops::SampledBackwardCall& call) {
  return with_precision(call.input, [&]<typename T>(T /*type*/) {
    PairTensors<T> tensors(call, call.slots, call.coefficients);
    const RowScales<T> scales{tensors.reals(call.grad), call.grad.dim(), tensors.reals(call.row_weights)};
    const Tensor grad_input = call.input.new_empty(call.wanted[0] ? call.input.sizes() : at::IntArrayRef(0L));
    const Table<T> gradient = as_table<T>(grad_input);
    launch(grad_input.device(), grad_input.size(0) * gradient.quads(),
           ScaleRows<T>{as_table<T>(call.row_gradients), scales, gradient});
    return std::tuple_cat(
        std::tuple(grad_input),
        call.wanted[1] || call.wanted[2]
            ? table_gradients(call, tensors, scales)
            : std::tuple(call.weight.new_empty({0}), call.bias.value_or(call.weight).new_empty({0}),
                         call.slots.new_empty({0}, at::kLong)));
  });
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CUDA, m) {
  implement<ops::SampledLossCall, sampled_loss>(m);
  implement<ops::SampledScoresCall, sampled_scores>(m);
  implement<ops::SumSamplesCall, weighted_samples>(m);
  implement<ops::SampledBackwardCall, sampled_backward>(m);
}

}  // namespace sampled::cuda
