// The steps that the sampled losses and scores share on CUDA.
#pragma once

#include "backends/aten/table_gradients.h"
#include "backends/cuda/forward_kernels.h"
#include "backends/cuda/tensors.h"

namespace sampled::cuda {

/// Owns the tensors that Pairs points into.
template <typename T>
class PairTensors {
 public:
  PairTensors(const ops::Operands& operands, const Tensor& samples, const Tensor& coefficients)
      : input_(operands.input),
        target_(as_array(operands.target, at::kLong)),
        samples_(as_array(samples, at::kLong)),
        coefficients_(coefficients.contiguous()),
        pairs_{.input = as_table<T>(input_),
               .weight = as_table<T>(operands.weight),
               .bias = as_table<T>(operands.bias),
               .num_classes = operands.weight.size(0),
               .cosine = operands.cosine,
               .samples = elements_of<int64_t>(samples_),
               .num_samples = samples_.size(1),
               .grouping = aten::grouping_of(input_, samples_),
               .target = elements_of<int64_t>(target_),
               .num_targets = target_.size(1),
               .ignore_index = operands.ignore_index,
               .coefficients = coefficients_.data_ptr<T>(),
               .width = coefficients_.size(1)} {}

  const Pairs<T>& pairs() const { return pairs_; }

  /// The tensor as an array that lives as long as this object, or null if it is absent.
  const T* reals(const OptionalTensor& tensor) {
    return elements_of<T>(kept_.emplace_back(as_array(tensor, input_.scalar_type())));
  }

  /// Checks the ids and their log Q, and writes the scores of the pairs in the place of their
  /// coefficients. Returns a copy of the samples.
  Tensor score(const T* sample_log_q = nullptr, const T* target_log_q = nullptr) {
    Tensor slots = samples_.new_empty(samples_.sizes());
    launch(input_.device(), slots.numel() + target_.numel(),
           CheckPairs<T>{pairs_, slots.numel(), slots.data_ptr<int64_t>(), sample_log_q, target_log_q});
    normalize();
    launch(input_.device(), input_.size(0) * pairs_.columns(), ScorePairs<T>{pairs_});
    return slots;
  }

  /// The vectors of each row's pairs, weighted by their coefficients.
  Tensor weighted_sums() {
    Tensor sums = input_.new_empty(input_.sizes());
    normalize();
    launch(input_.device(), sums.size(0) * pairs_.input.quads(), InputGradient<T>{pairs_, as_table<T>(sums)});
    return sums;
  }

 private:
  void normalize() {
    if (pairs_.cosine && pairs_.inverse_norms == nullptr) {
      const Tensor& norms = kept_.emplace_back(input_.new_empty({input_.size(0), pairs_.columns()}));
      pairs_.inverse_norms = norms.data_ptr<T>();
      launch(input_.device(), norms.numel(), NormalizePairs<T>{pairs_});
    }
  }

  aten::KernelScope scope_;
  Tensor input_, target_, samples_, coefficients_;
  Pairs<T> pairs_;
  std::vector<Tensor> kept_;
};

}  // namespace sampled::cuda
