// Sums the gradients of the weight and the bias from the blocks of a sampled loss.
#pragma once

#include <ATen/ops/embedding_bag.h>
#include <ATen/ops/mul.h>

#include "backends/aten/batch.h"
#include "backends/aten/blocks.h"
#include "backends/aten/segments.h"

namespace sampled::aten {

/// `slots` [G, K] with another of its group's classes in each empty one, which then needs no vector of zeros.
inline Tensor filled_slots(const Tensor& slots) {
  return slots.numel() == 0 ? slots : slots.where(slots.ge(0), slots.amax(1, true).clamp_min_(0));
}

/// A copy of `samples` with -1 for those that every row that `counts` [N] excludes.
inline Tensor kept_slots(const Tensor& samples, const Tensor& exclusions, const Tensor& counts) {
  if (!exclusions.defined()) {
    return samples.clone();
  }
  const Tensor kept = samples.new_zeros(samples.sizes(), at::kBool);
  for_each_block(exclusions, samples, {{0, kListedBytes * samples.size(1) + 8 * exclusions.size(1)}},
                 [&](const Block& block) {
                   const Tensor lists = block.take(exclusions);
                   const Tensor ids = block.of_groups(samples).unsqueeze(1).expand({-1, lists.size(1), -1});
                   block.of_groups(kept).logical_or_(
                       (~is_listed(lists, ids) & block.take(counts.unsqueeze(1)).ne(0)).any(1));
                 });
  return samples.where(kept, -1);
}

/// The derivatives of a loss by a block's scores, and the inputs that gave those. What does not count is 0.
struct Derivatives {
  Tensor inputs;      ///< [groups, height, D], in the products' type.
  Tensor of_samples;  ///< [groups, height, K]
  Tensor of_targets;  ///< [groups, height, T]
};

class TableGradients {
 public:
  /// -1 marks an empty slot and an ignored target. `counts` [N] is 0 for a row that does not count.
  TableGradients(const ops::Operands& call, const Tensor& slots, const Tensor& targets, const Tensor& counts,
                 std::array<bool, 3> wanted, GradientLayout layout)
      : call_(call), classes_(call), wanted_(wanted), rows_(call.weight.size(0)) {
    if (is_wanted() && layout == GradientLayout::kDense) {
      slot_rows_ = filled_slots(slots);
      target_rows_ = targets.clamp_min(0);
    } else if (is_wanted()) {
      list_classes(slots, targets, counts, layout);
    }
    const int64_t rows = rows_ + (listed_.defined() ? 1 : 0);
    weights_ = zero_gradient(wanted[1], call.weight, rows, classes_.summed(rows));
    biases_ = zero_gradient(wanted[2], call.bias.value_or(call.weight), rows, classes_.dtype);
  }

  bool is_wanted() const { return wanted_[1] || wanted_[2]; }

  /// That of `add`.
  Footprint footprint(int64_t num_samples) const {
    const int64_t features = call_.weight.size(1);
    const int64_t pair =
        !wanted_[1]
            ? 0
            : features * (2 * weights_.element_size() + (call_.cosine ? 4 * biases_.element_size() : 0));
    const auto narrow = static_cast<int64_t>(c10::elementSize(classes_.multiplied));
    return {num_samples * pair, call_.target.size(1) * pair + (num_samples + features) * narrow};
  }

  void add(const Block& block, const Derivatives& part) const {
    if (!is_wanted()) {
      return;
    }
    const Tensor slots = block.of_groups(slot_rows_);
    const auto sorted = at::cat({slots.flatten(), block.take(target_rows_).flatten()})
                            .sort(/*stable=*/true, 0, /*descending=*/false);
    const Tensor& rows = std::get<0>(sorted);
    // The last bag of each row's run sums all its terms, in float32, and the others are empty. So a half type
    // is rounded once a block, and the order in which a GPU adds the bags cannot matter.
    const Tensor offsets = at::searchsorted(rows, rows);
    const auto merged = [&](const Tensor& terms) {
      return std::get<0>(at::embedding_bag(terms, std::get<1>(sorted), offsets));
    };
    if (wanted_[1]) {
      const int64_t features = part.inputs.size(2);
      const Tensor terms = weights_.new_empty({rows.numel(), features});
      multiply(part.of_samples.mT(), part.inputs,
               terms.slice(0, 0, slots.numel()).view({slots.size(0), slots.size(1), features}));
      Tensor own = terms.slice(0, slots.numel())
                       .view({slots.size(0), part.inputs.size(1), part.of_targets.size(2), features});
      at::mul_out(own, part.inputs.unsqueeze(2), part.of_targets.unsqueeze(3));
      weights_.index_add_(0, rows, call_.cosine ? chained(rows, merged(terms)) : merged(terms));
    }
    if (wanted_[2]) {
      const Tensor terms =
          at::cat({part.of_samples.sum(1, false, classes_.dtype).flatten(), part.of_targets.flatten()});
      biases_.view({-1, 1}).index_add_(0, rows, merged(terms.unsqueeze(1)));
    }
  }

  /// Adds the last three results of a _sampled_backward in GradientLayout::kSparse.
  void add(const Tensor& weights, const Tensor& biases, const Tensor& classes) const {
    const Tensor rows = listed_.defined() ? at::searchsorted(listed_, classes) : classes;
    if (wanted_[1]) {
      weights_.index_add_(0, rows, weights.to(weights_.scalar_type()));
    }
    if (wanted_[2]) {
      biases_.index_add_(0, rows, biases.to(biases_.scalar_type()));
    }
  }

  /// The last three results of _sampled_backward.
  std::tuple<Tensor, Tensor, Tensor> finish() const {
    const auto finished = [&](const Tensor& sums, const Tensor& table) {
      return (listed_.defined() ? sums.slice(0, 0, rows_) : sums).to(table.scalar_type());
    };
    return {finished(weights_, call_.weight), finished(biases_, call_.bias.value_or(call_.weight)),
            listed_.defined() ? listed_ : call_.target.new_empty({0}, at::kLong)};
  }

 private:
  /// A sparse gradient has a row for each class in a pair that counts, and here a spare one for the others.
  void list_classes(const Tensor& slots, const Tensor& targets, const Tensor& counts, GradientLayout layout) {
    const Tensor group = groups_of_rows(grouping_of(targets, slots), 0, targets.size(0), targets);
    const Tensor uses =
        slots.new_zeros({slots.size(0)}, at::kInt).index_add_(0, group, counts.ne(0).to(at::kInt));
    const Tensor ids = at::cat({slots.masked_fill(uses.eq(0).unsqueeze(1), -1).flatten(), targets.flatten()});
    const MergedRows merged(
        {ids.masked_fill(ids.lt(0), rows_), rows_},
        layout == GradientLayout::kSparse ? std::nullopt : std::optional(call_.padded_rows(slots)));
    slot_rows_ = merged.of_entry.slice(0, 0, slots.numel()).view(slots.sizes());
    target_rows_ = merged.of_entry.slice(0, slots.numel()).view(targets.sizes());
    listed_ = merged.classes;
    rows_ = listed_.numel();
  }

  Tensor chained(const Tensor& rows, const Tensor& sums) const {
    const Tensor ids = listed_.defined() ? at::constant_pad_nd(listed_, {0, 1}).take(rows) : rows;
    const Tensor wide = sums.to(classes_.dtype);
    classes_.chain_gradient(call_.weight.index_select(0, ids), wide);
    return wide.to(sums.scalar_type());
  }

  const ops::Operands& call_;
  Classes classes_;
  std::array<bool, 3> wanted_;
  int64_t rows_;
  Tensor slot_rows_, target_rows_, listed_;
  Tensor weights_, biases_;
};

}  // namespace sampled::aten
