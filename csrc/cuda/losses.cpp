// The sampled losses and scores on CUDA. Only an unpadded sparse gradient waits for the device, to learn its
// size.
#include "cuda/backward_kernels.h"
#include "cuda/forward_kernels.h"
#include "cuda/tensors.h"
#include "portable/products.h"

namespace sampled::cuda {
namespace {

/// Owns the contiguous tensors that Pairs points into, and launches the products over them.
template <typename T>
class PairTensors {
 public:
  PairTensors(const ops::Operands& operands, const Tensor& samples, const Tensor& coefficients)
      : operands_(operands),
        input_(operands.input.contiguous()),
        target_(as_array(operands.target, at::kLong)),
        samples_(as_array(samples, at::kLong)),
        coefficients_(coefficients.contiguous()),
        pairs_{.input = elements_of<T>(input_),
               .features = input_.size(1),
               .weight = as_table<T>(operands.weight),
               .bias = as_table<T>(operands.bias),
               .num_classes = operands.weight.size(0),
               .cosine = operands.cosine,
               .samples = elements_of<int64_t>(samples_),
               .num_samples = samples_.size(1),
               .grouping = portable::grouping_of(input_, samples_),
               .target = elements_of<int64_t>(target_),
               .num_targets = target_.size(1),
               .ignore_index = operands.ignore_index,
               .coefficients = coefficients_.data_ptr<T>(),
               .width = coefficients_.size(1)} {}

  const Pairs<T>& pairs() const { return pairs_; }
  const Tensor& samples() const { return samples_; }

  /// The tensor as an array that lives as long as this object, or null if it is absent.
  const T* reals(const OptionalTensor& tensor) {
    return elements_of<T>(kept_.emplace_back(as_array(tensor, input_.scalar_type())));
  }

  /// Checks the ids and their log Q, and writes the scores in the place of the coefficients.
  void score(const T* sample_log_q = nullptr, const T* target_log_q = nullptr) {
    launch(input_.device(), samples_.numel() + target_.numel(),
           CheckPairs<T>{pairs_, samples_.numel(), sample_log_q, target_log_q});
    normalize();
    if (pairs_.grouping.multiplies()) {
      portable::score_samples(operands_, samples_, of_samples());
    }
    launch(input_.device(), input_.size(0) * pairs_.singles(), ScorePairs<T>{pairs_});
  }

  /// The vectors of each row's pairs, weighted by their coefficients.
  Tensor sum_by_row() {
    Tensor sums = input_.new_empty(input_.sizes());
    normalize();
    if (pairs_.grouping.multiplies()) {
      portable::sum_samples(operands_, samples_, of_samples(), sums);
    }
    launch(input_.device(), sums.numel(), InputGradient<T>{pairs_, sums.data_ptr<T>()});
    return sums;
  }

  /// For each slot, the rows of `values` weighted by its coefficients.
  Tensor sum_by_slot(const Tensor& values) const {
    Tensor sums = values.new_zeros({samples_.size(0), samples_.size(1), values.size(1)});
    portable::for_each_sample_sum(
        values, samples_, coefficients_,
        [&](const portable::Block& block, const Tensor& part) { block.of_groups(sums).add_(part); });
    return sums;
  }

 private:
  Tensor of_samples() const { return coefficients_.narrow(1, 0, samples_.size(1)); }

  void normalize() {
    if (pairs_.cosine && pairs_.inverse_norms == nullptr) {
      const Tensor& norms = kept_.emplace_back(input_.new_empty({input_.size(0), pairs_.singles()}));
      pairs_.inverse_norms = norms.data_ptr<T>();
      launch(input_.device(), norms.numel(), NormalizePairs<T>{pairs_});
    }
  }

  portable::KernelScope scope_;
  const ops::Operands& operands_;
  Tensor input_, target_, samples_, coefficients_;
  Pairs<T> pairs_;
  std::vector<Tensor> kept_;
};

ops::SampledLossCall::Result sampled_loss(const ops::SampledLossCall& call) {
  const losses::Rule rule = losses::from_numbers(call.rule);
  const char* op = losses::name_of(rule);
  const Tensor& input = call.input;
  const int64_t rows = call.check_sizes(op, call.samples).rows;
  return with_precision(input, [&]<typename T>(T /*type*/) {
    const Tensor coefficients =
        input.new_empty({rows, coefficient_width(call.samples.size(1) + call.target.size(1))});
    PairTensors<T> tensors(call, call.samples, coefficients);
    const Tensor exclusions = portable::sorted_exclusions(op, call);
    const Tensor losses = input.new_empty({rows});
    const Tensor counted = input.new_empty({rows});
    const Tensor scratch = input.new_empty({rows, call.target.size(1), 2});
    const ApplyRule<T> apply{.pairs = tensors.pairs(),
                             .rule = rule,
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
                             .losses = losses.data_ptr<T>(),
                             .counted = counted.data_ptr<T>()};
    tensors.score(apply.sample_log_q, apply.target_log_q);
    launch(input.device(), rows, apply);
    const auto [loss, row_weights] = portable::reduce(losses, counted, call.reduction);
    return std::tuple(loss, row_weights, portable::kept_slots(tensors.samples(), exclusions, counted),
                      coefficients, call.input_gradient ? tensors.sum_by_row() : input.new_empty({0}));
  });
}

Tensor sampled_scores(const ops::SampledScoresCall& call) {
  Tensor scores =
      call.input.new_empty({call.check_sizes("sampled_scores", call.samples).rows, call.samples.size(1)});
  with_precision(scores, [&]<typename T>(T /*type*/) { PairTensors<T>(call, call.samples, scores).score(); });
  return scores;
}

Tensor weighted_samples(const ops::SumSamplesCall& call) {
  return with_precision(call.input, [&]<typename T>(T /*type*/) {
    return PairTensors<T>(call, call.samples, call.coefficients).sum_by_row();
  });
}

ops::SampledBackwardCall::Result sampled_backward(const ops::SampledBackwardCall& call) {
  const portable::KernelScope scope;
  const Tensor scales = portable::row_scales(call.grad, call.row_weights).contiguous();
  auto results = portable::input_gradient_alone(call, scales);
  if (!call.wanted[1] && !call.wanted[2]) {
    return results;
  }

  with_precision(call.input, [&]<typename T>(T /*type*/) {
    const PairTensors<T> tensors(call, call.slots, call.coefficients);
    const Pairs<T>& pairs = tensors.pairs();
    const Tensor ids = call.slots.new_empty({pairs.slots() + call.input.size(0) * pairs.singles()}, at::kInt);
    launch(ids.device(), ids.numel(), ListClasses<T>{pairs, ids.data_ptr<int32_t>()});
    const portable::Segments segments(ids, pairs.num_classes);
    Tensor slot_biases;
    Tensor slot_weights;
    if (pairs.grouping.multiplies()) {
      slot_biases = tensors.sum_by_slot(scales);
      slot_weights = call.wanted[1] ? tensors.sum_by_slot(portable::scaled_input(call, scales)) : Tensor();
    }

    auto& [grad_input, grad_weight, grad_bias, classes] = results;
    Tensor rows;
    if (call.gradient_layout() != GradientLayout::kDense) {
      const bool padded = call.gradient_layout() == GradientLayout::kPadded;
      const portable::MergedRows merged(segments, padded ? std::optional(call.padded_rows()) : std::nullopt);
      rows = merged.of_key;
      classes = merged.classes;
    }
    const int64_t size = rows.defined() ? classes.numel() : pairs.num_classes;
    grad_weight = portable::zero_gradient(call.wanted[1], call.weight, size);
    grad_bias = portable::zero_gradient(call.wanted[2], call.bias.value_or(call.weight), size);
    const GradientTerms<T> terms{pairs, elements_of<T>(scales), elements_of<T>(slot_biases),
                                 elements_of<T>(slot_weights)};
    launch_over_segments<T>(segments, terms, call.wanted[1] ? 1 + pairs.features : 1, [&](const auto& sums) {
      return TableGradient<T>{sums, elements_of<int64_t>(rows), as_table<T>(grad_weight),
                              as_table<T>(grad_bias)};
    });
  });
  return results;
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CUDA, m) {
  ops::implement<ops::SampledLossCall, sampled_loss>(m);
  ops::implement<ops::SampledScoresCall, sampled_scores>(m);
  ops::implement<ops::SumSamplesCall, weighted_samples>(m);
  ops::implement<ops::SampledBackwardCall, sampled_backward>(m);
}

}  // namespace sampled::cuda
