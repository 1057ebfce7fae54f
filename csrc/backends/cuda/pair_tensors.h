// The steps that the sampled losses and scores share on CUDA.
#pragma once

#include "backends/aten/products.h"
#include "backends/cuda/forward_kernels.h"
#include "backends/cuda/tensors.h"

namespace sampled::cuda {

/// How many items of `bytes` each a panel of samples may hold: 768 MiB on a GPU. Each further panel costs
/// launches.
inline int64_t panel_items(const Tensor& like, int64_t bytes) {
  return std::max<int64_t>(48 * aten::chunk_items(like, 1) / std::max<int64_t>(bytes, 1), 1);
}

/// The tensors [groups, height, columns] behind RowPanels.
struct Panels {
  Tensor inputs, scores, coefficients, scales;

  template <typename T>
  RowPanels<T> tables() const {
    return {as_table<T>(inputs), as_table<T>(scores), as_table<T>(coefficients), as_table<T>(scales)};
  }
};

/// Owns the tensors that Pairs points into, and launches the products over them.
template <typename T>
class PairTensors {
 public:
  PairTensors(const ops::Operands& operands, const Tensor& samples, const Tensor& coefficients)
      : input_(operands.input),
        target_(as_array(operands.target, at::kLong)),
        samples_(as_array(samples, at::kLong)),
        coefficients_(coefficients.contiguous()),
        product_type_(aten::product_type(operands)),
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

  /// Checks the ids and their log Q, and writes the scores of the single pairs in the place of their
  /// coefficients. Returns a copy of the samples.
  Tensor score_singles(const T* sample_log_q = nullptr, const T* target_log_q = nullptr) {
    Tensor slots = samples_.new_empty(samples_.sizes());
    launch(input_.device(), slots.numel() + target_.numel(),
           CheckPairs<T>{pairs_, slots.numel(), slots.data_ptr<int64_t>(), sample_log_q, target_log_q});
    normalize();
    launch(input_.device(), input_.size(0) * pairs_.singles(), ScorePairs<T>{pairs_});
    return slots;
  }

  /// An empty panel, by default in the products' type. It is undefined unless the groups multiply.
  Tensor panel(int64_t columns, std::optional<at::ScalarType> dtype = std::nullopt) const {
    return pairs_.multiplies() ? input_.new_empty({pairs_.grouping.groups, pairs_.height(), padded(columns)},
                                                  dtype.value_or(product_type_))
                               : Tensor();
  }

  void pack(const Panels& panels, const RowScales<T>& scales = {}) const {
    launch(input_.device(), pairs_.multiplies() ? pairs_.grouping.groups * pairs_.height() : 0,
           PackRows<T>{pairs_, panels.tables<T>(), scales});
  }

  /// Gathers each group's samples once, and multiplies them by the panels that are present: the inputs, for
  /// the scores, and after between(first row, rows) the coefficients, for the panel that it returns.
  Tensor multiply(
      const Panels& panels,
      c10::function_ref<void(int64_t, int64_t)> between = [](int64_t /*first*/, int64_t /*size*/) {}) const {
    const Grouping grouping = pairs_.grouping;
    if (!pairs_.multiplies()) {
      between(0, grouping.rows);
      return {};
    }
    const int64_t features = padded(input_.size(1));
    Tensor sums = panels.coefficients.defined() ? panel(features, input_.scalar_type()) : Tensor();
    const auto bytes = pairs_.depth() * features * static_cast<int64_t>(c10::elementSize(product_type_));
    aten::for_each_chunk(grouping.groups, panel_items(input_, bytes), [&](int64_t first, int64_t size) {
      const auto own = [&](const Tensor& panel) { return panel.narrow(0, first, size); };
      const Tensor vectors = input_.new_empty({size, pairs_.depth(), features}, product_type_);
      launch(input_.device(), size * pairs_.depth(), PackVectors<T>{pairs_, first, as_table<T>(vectors)});
      if (panels.scores.defined()) {
        aten::multiply(own(panels.inputs), vectors.mT(), own(panels.scores));
      }
      between(grouping.first_row(first), grouping.first_row(first + size) - grouping.first_row(first));
      if (sums.defined()) {
        aten::multiply(own(panels.coefficients), vectors, own(sums));
      }
    });
    return sums;
  }

  /// The vectors of each row's pairs, weighted by their coefficients, given the result of multiply.
  Tensor add_singles(const Tensor& multiplied) {
    Tensor sums = input_.new_empty(input_.sizes());
    normalize();
    launch(input_.device(), sums.size(0) * pairs_.input.quads(),
           InputGradient<T>{pairs_, as_table<T>(multiplied), as_table<T>(sums)});
    return sums;
  }

 private:
  void normalize() {
    if (pairs_.cosine && pairs_.inverse_norms == nullptr) {
      const Tensor& norms = kept_.emplace_back(input_.new_empty({input_.size(0), pairs_.singles()}));
      pairs_.inverse_norms = norms.data_ptr<T>();
      launch(input_.device(), norms.numel(), NormalizePairs<T>{pairs_});
    }
  }

  aten::KernelScope scope_;
  Tensor input_, target_, samples_, coefficients_;
  at::ScalarType product_type_;
  Pairs<T> pairs_;
  std::vector<Tensor> kept_;
};

}  // namespace sampled::cuda
