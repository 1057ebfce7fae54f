// The sampled losses and scores in plain ATen. A block of groups gathers its samples and multiplies.
#include "backends/aten/products.h"
#include "backends/aten/segments.h"

namespace sampled::aten {
namespace {

/// Tensors in a block are [groups, height, T, K], with 1 for a dimension that they do not vary in.
class LossBlocks {
 public:
  explicit LossBlocks(const ops::SampledLossCall& call)
      : call_(call), rule_(losses::from_numbers(call.rule)), op_(losses::name_of(rule_)), classes_(call) {
    const int64_t rows = call.check_sizes(op_, call.samples).rows;
    targets_ = checked_targets(op_, call);
    samples_ = checked_ids(op_, IdArgument::padded("samples"), call.samples, call.weight.size(0));
    exclusions_ = sorted_exclusions(op_, call);
    if (call.target_log_q.has_value()) {
      check_target_log_q(op_, call.target, *call.target_log_q, call.ignore_index);
    }
    if (call.sample_log_q.has_value()) {
      check_sample_log_q(op_, samples_, *call.sample_log_q);
    }
    present_ = targets_.ge(0);
    losses_ = call.input.new_empty({rows, 1});
    lacking_ = present_.new_zeros({rows, 1});
    coefficients_ = call.input.new_zeros({rows, coefficient_width(samples_.size(1) + targets_.size(1))});
    row_gradients_ = zero_gradient(call.input_gradient, call.input, rows);
  }

  ops::SampledLossCall::Result run() const {
    const int64_t row_size = targets_.size(1) * (samples_.size(1) + call_.input.size(1));
    for_each_block(call_.input, samples_, row_size, [&](const Block& block) { visit(block); });
    check_none(lacking_, op_, kRowWithoutSamples);
    const Tensor counts = present_.any(1);
    const auto [loss, row_weights] = reduce(losses_.squeeze(1), counts, call_.reduction);
    return {loss, row_weights, kept_slots(samples_, exclusions_, counts), coefficients_, row_gradients_};
  }

 private:
  void visit(const Block& block) const {
    const auto of_slots = [&](const OptionalTensor& values) {
      return values.has_value() ? block.of_groups(*values).to(classes_.dtype).unsqueeze(1).unsqueeze(1)
                                : call_.input.new_zeros({});
    };
    const auto of_rows = [&](const OptionalTensor& values, double otherwise) {
      return values.has_value() ? block.take(values->dim() == 1 ? values->unsqueeze(1) : *values)
                                      .to(classes_.dtype)
                                      .unsqueeze(3)
                                : call_.input.new_full({}, otherwise);
    };
    const Tensor inputs = block.take(call_.input);
    const BlockSamples samples(classes_, block, samples_);
    Tensor scores = samples.score(inputs);
    if (exclusions_.defined()) {
      scores.masked_fill_(is_listed(block.take(exclusions_), samples.ids().expand_as(scores)), -INFINITY);
    }
    scores = scores.unsqueeze(2);
    const Tensor own_ids = block.take(targets_);
    const Tensor own_vectors = classes_.vectors(own_ids);
    const Tensor own =
        own_vectors.mul(inputs.unsqueeze(2)).sum(3).add_(classes_.biases(own_ids)).unsqueeze(3);
    const Tensor cap_slopes = cap_scores(scores, call_.softcap);
    const Tensor own_cap_slopes = cap_scores(own, call_.softcap);

    Tensor hidden = scores.isneginf();
    const Tensor spread =
        call_.spread.has_value() ? at::where(hidden, 0, of_slots(call_.spread)) : of_slots({});
    const Tensor pull =
        call_.spread.has_value() ? scores.mul(spread).masked_fill_(hidden, 0).sum(3, true) : spread;
    if (call_.remove_hits) {
      hidden = hidden | samples.ids().unsqueeze(1).eq(own_ids.unsqueeze(3));
    }
    const Tensor log_z = of_rows(call_.log_z, 0);
    const Tensor logits = at::where(hidden, -INFINITY, scores - (of_slots(call_.sample_log_q) + log_z));
    const Tensor counts = block.take(present_).unsqueeze(3);
    losses::Target<Tensor> target{.logit = own - (of_rows(call_.target_log_q, 0) + log_z),
                                  .weight = of_rows(call_.target_weight, 1),
                                  .spread = spread.sum(-1, true)};
    const Tensor largest = logits.size(3) > 0 ? logits.amax(3, true) : own.new_full(own.sizes(), -INFINITY);

    losses::with_rule(rule_, [&](const auto& rule) {
      if (rule.kNeedsSamples) {
        block.put((largest.isneginf() & counts & target.logit.isfinite()).any(2), lacking_);
      }
      target.shift = rule.shift(largest, target.logit);
      const Sloped<Tensor> terms = rule.term(logits, target.shift);
      target.sum = terms.value.sum(3, true);
      const losses::TargetLoss<Tensor> result = rule.finish(target);

      const Tensor count = counts.sum(2, true).clamp_min_(1);
      const auto share = [&](const Tensor& part) { return part.div(count).where(counts, 0); };
      const Tensor of_samples =
          share(before_cap(terms.slope * result.sample_scale - spread, cap_slopes)).sum(2);
      const Tensor of_targets = share(before_cap(result.slope, own_cap_slopes));
      block.put(share(result.loss - pull).sum(2), losses_);
      block.put(of_samples, coefficients_.narrow(1, 0, samples_.size(1)));
      block.put(of_targets.squeeze(3), coefficients_.narrow(1, samples_.size(1), targets_.size(1)));
      if (call_.input_gradient) {
        block.put(samples.sum(of_samples).add_(own_vectors.mul(of_targets).sum(2)).where(counts.any(2), 0),
                  row_gradients_);
      }
    });
  }

  const KernelScope scope_;
  const ops::SampledLossCall& call_;
  losses::Rule rule_;
  const char* op_;
  Classes classes_;
  Tensor targets_, samples_, exclusions_, present_;
  Tensor losses_, lacking_, coefficients_, row_gradients_;
};

ops::SampledLossCall::Result sampled_loss(const ops::SampledLossCall& call) {
  return LossBlocks(call).run();
}

Tensor sampled_scores(const ops::SampledScoresCall& call) {
  const KernelScope scope;
  call.check_sizes("sampled_scores", call.samples);
  const Tensor samples =
      checked_ids("sampled_scores", IdArgument::padded("samples"), call.samples, call.weight.size(0));
  Tensor scores = call.input.new_empty({call.input.size(0), samples.size(1)});
  const Classes classes(call);
  for_each_block(call.input, samples, samples.size(1) + call.input.size(1), [&](const Block& block) {
    block.put(BlockSamples(classes, block, samples).score(block.take(call.input)), scores);
  });
  return scores;
}

Tensor weighted_samples(const ops::SumSamplesCall& call) {
  const KernelScope scope;
  Tensor sums = call.input.new_empty(call.input.sizes());
  const Classes classes(call);
  for_each_block(sums, call.samples, call.samples.size(1) + sums.size(1), [&](const Block& block) {
    block.put(BlockSamples(classes, block, call.samples).sum(block.take(call.coefficients)), sums);
  });
  return sums;
}

/// The classes of all slots and then of all targets, grouped. Only those of a row that counts are kept.
Segments sort_by_class(const ops::SampledBackwardCall& call) {
  const Tensor& slots = call.slots;
  const Tensor target = call.target.to(at::kLong);
  const int64_t num_classes = call.weight.size(0);
  const Tensor group = groups_of_rows(grouping_of(target, slots), 0, target.size(0), target);
  const Tensor uses =
      slots.new_zeros({slots.size(0)}, at::kInt).index_add_(0, group, call.row_weights.ne(0).to(at::kInt));
  const Tensor ids = target.new_empty({slots.numel() + target.numel()}, at::kInt);
  ids.slice(0, 0, slots.numel())
      .copy_(slots.masked_fill(slots.lt(0) | uses.eq(0).unsqueeze(1), num_classes).flatten());
  ids.slice(0, slots.numel()).copy_(target.masked_fill(target.eq(call.ignore_index), num_classes).flatten());
  return {ids, num_classes};
}

/// For each merged row, the rows of `values` [N, C] weighted by the coefficients of its class.
Tensor sum_by_class(const ops::SampledBackwardCall& call, const Tensor& values, const Tensor& places,
                    int64_t rows) {
  const Tensor& slots = call.slots;
  // The spare row takes what counts for nothing.
  const Tensor sums = values.new_zeros({rows + 1, values.size(1)});
  const Tensor slot_places = places.slice(0, 0, slots.numel()).view(slots.sizes());
  const Tensor target_places = places.slice(0, slots.numel()).view(call.target.sizes());
  const Classes classes(call);
  const Tensor of_samples = call.coefficients.narrow(1, 0, slots.size(1));
  for_each_block(values, slots, slots.size(1) + values.size(1), [&](const Block& block) {
    const Tensor terms = classes.product(block.take(of_samples).mT(), block.take(values));
    sums.index_add_(0, block.of_groups(slot_places).flatten(), terms.flatten(0, 1));
  });
  const Tensor of_targets = call.coefficients.narrow(1, slots.size(1), call.target.size(1)).unsqueeze(2);
  const int64_t step = chunk_items(values, call.target.size(1) * values.size(1));
  for_each_chunk(values.size(0), step, [&](int64_t first, int64_t size) {
    const Tensor terms = of_targets.narrow(0, first, size).mul(values.narrow(0, first, size).unsqueeze(1));
    sums.index_add_(0, target_places.narrow(0, first, size).flatten(), terms.flatten(0, 1));
  });
  return sums.narrow(0, 0, rows);
}

ops::SampledBackwardCall::Result sampled_backward(const ops::SampledBackwardCall& call) {
  const KernelScope scope;
  const Tensor scales = row_scales(call.grad, call.row_weights);
  auto results = std::tuple_cat(
      std::tuple(call.wanted[0] ? call.row_gradients.mul(scales).contiguous() : scales.new_empty({0})),
      no_table_gradients(call));
  auto& [grad_input, grad_weight, grad_bias, classes] = results;
  if (!call.wanted[1] && !call.wanted[2]) {
    return results;
  }

  const bool dense = call.gradient_layout() == GradientLayout::kDense;
  const Segments segments = sort_by_class(call);
  const MergedRows merged(segments, call.gradient_layout() == GradientLayout::kSparse
                                        ? std::nullopt
                                        : std::optional(call.padded_rows()));
  const Tensor& places = merged.of_entry;
  const int64_t rows = merged.classes.numel();
  const auto lay_out = [&](const Tensor& sums, const Tensor& table) {
    const Tensor values = (table.dim() == 1 ? sums.squeeze(1) : sums).to(table.scalar_type());
    return dense ? table.new_zeros(table.sizes()).index_add_(0, merged.classes, values) : values;
  };
  if (call.wanted[1]) {
    // A row that does not count must be 0, even if it holds a NaN.
    const Tensor scaled = call.input.mul(scales).masked_fill_(call.row_weights.eq(0).unsqueeze(1), 0);
    const Tensor sums = sum_by_class(call, scaled, places, rows);
    for_each_chunk(call.cosine ? rows : 0, chunk_items(sums, sums.size(1)), [&](int64_t first, int64_t size) {
      Classes(call).chain_gradient(call.weight.index_select(0, merged.classes.narrow(0, first, size)),
                                   sums.narrow(0, first, size));
    });
    grad_weight = lay_out(sums, call.weight);
  }
  if (call.wanted[2]) {
    grad_bias = lay_out(sum_by_class(call, scales, places, rows), *call.bias);
  }
  classes = dense ? classes : merged.classes;
  return results;
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CompositeExplicitAutograd, m) {
  ops::implement<ops::SampledLossCall, sampled_loss>(m);
  ops::implement<ops::SampledScoresCall, sampled_scores>(m);
  ops::implement<ops::SumSamplesCall, weighted_samples>(m);
  ops::implement<ops::SampledBackwardCall, sampled_backward>(m);
}

}  // namespace sampled::aten
