// The sampled losses and scores in plain ATen. A block of groups gathers its samples and multiplies. All that
// does not depend on the scores is done once for the batch, since each call in a block costs a GPU a launch.
#include <ATen/ops/softplus.h>

#include "backends/aten/table_gradients.h"
#include "core/calls/loss.h"

namespace sampled::aten {
namespace {

/// Each replaces the logits with the slopes of a rule's terms, and returns the sum of the terms.
Tensor sum_terms(const losses::Exponential& /*rule*/, const Tensor& logits, const Tensor& shift) {
  return logits.sub_(shift).exp_().sum(-1, true);
}

Tensor sum_terms(const losses::Logistic& /*rule*/, const Tensor& logits, const Tensor& /*shift*/) {
  Tensor sum = at::softplus(logits, 1, /*threshold=*/40).sum(-1, true);
  logits.sigmoid_();
  return sum;
}

/// That of a block's products with its samples, if each score takes `each` bytes.
Footprint product_footprint(const ops::Operands& call, const Classes& classes, const Tensor& samples,
                            int64_t each) {
  if (!grouping_of(call.input, samples).multiplies()) {
    note_missing_kernels(call.input);
  }
  const auto wide = static_cast<int64_t>(c10::elementSize(classes.dtype));
  const bool as_stored = classes.multiplied == call.weight.scalar_type() && !call.cosine;
  const int64_t vector = call.input.size(1) * (call.weight.element_size() + (as_stored ? 0 : 2 * wide));
  return {samples.size(1) * vector,
          samples.size(1) * each + call.target.size(1) * vector + call.input.size(1) * 2 * wide};
}

/// Tensors in a block are [groups, height, T, K], with 1 for a dimension that they do not vary in.
class LossBlocks {
 public:
  explicit LossBlocks(const ops::SampledObjective& call)
      : call_(call), rule_(losses::from_numbers(call.rule)), op_(losses::name_of(rule_)), classes_(call) {
    check_size(op_, "the size of samples", call.samples.size(0), call.samples.size(1));
    call.check_sizes(op_);
    targets = checked_targets(op_, call);
    samples = checked_ids(op_, IdArgument::padded("samples"), call.samples, call.weight.size(0));
    exclusions = sorted_exclusions(op_, call);
    present_ = targets.ge(0);
    counts = present_.any(1);
    row_weights = weights_of_rows(counts, classes_.dtype, call.reduction);
    target_ids_ = targets.clamp_min(0);
    sample_ids_ = filled_slots(samples);
    target_biases_ = classes_.biases(target_ids_).where(present_, 0);
    sample_biases_ = classes_.biases(sample_ids_).masked_fill_(samples.lt(0), -INFINITY);
    if (call.target_log_q.has_value()) {
      check_target_log_q(op_, call.target, *call.target_log_q, call.ignore_index);
      target_log_q_ = call.target_log_q->where(present_, 0).to(classes_.dtype);
    }
    if (call.sample_log_q.has_value()) {
      check_sample_log_q(op_, samples, *call.sample_log_q);
      sample_log_q_ = call.sample_log_q->masked_fill(samples.lt(0), 0).to(classes_.dtype);
      if (call.softcap == 0 && !call.spread.has_value()) {  // Those two need the scores themselves.
        sample_biases_.sub_(std::exchange(sample_log_q_, Tensor()));
      }
    }
  }

  /// Returns the loss. With `scales` [N, 1], the gradient by each row's loss, it fills `grad_input` unless
  /// that is empty, and calls keep(block, derivatives), which holds `kept`. Those of the samples are of
  /// `dtype`.
  template <typename Keep>
  Tensor run(const Tensor& scales, const Tensor& grad_input, at::ScalarType dtype, Footprint kept,
             const Keep& keep) {
    const Tensor shares = present_.to(classes_.dtype).div_(present_.sum(1, true).clamp_min_(1));
    losses_ = shares.new_empty(shares.sizes());
    if (scales.defined()) {
      scales_ = shares.mul(scales).where(present_, 0);
    }
    const int64_t targets_each = targets.size(1) > 1 ? targets.size(1) + 1 : 1;
    const int64_t each = targets_each * (score_bytes(call_, classes_, call_.spread.has_value()) + 1) +
                         (exclusions.defined() ? kListedBytes : 0);
    std::visit(
        [&]<typename Rule>(const Rule& rule) {
          const bool copies = std::is_base_of_v<losses::Logistic, Rule> || dtype != classes_.multiplied;
          lacking_ = Rule::kNeedsSamples ? present_.new_empty(present_.sizes()) : Tensor();
          for_each_block(
              call_.input, samples,
              {product_footprint(call_, classes_, samples, each + (copies ? 4 * targets_each : 0)), kept},
              [&](const Block& block) {
                const Derivatives part =
                    visit(block, grad_input, dtype, [&](const Tensor& logits, losses::Target<Tensor> target) {
                      return apply(rule, block, logits, std::move(target));
                    });
                if (scales.defined()) {
                  keep(block, part);
                }
              });
        },
        rule_);
    if (lacking_.defined()) {
      check_none((lacking_ & present_).any(1), op_, kRowWithoutSamples);
    }
    return reduce(losses_.mul_(shares).where(present_, 0).sum(1), row_weights, call_.reduction);
  }

  Tensor targets, samples, exclusions, counts, row_weights;

 private:
  using Apply = c10::function_ref<losses::TargetLoss<Tensor>(const Tensor&, losses::Target<Tensor>)>;

  template <typename Rule>
  losses::TargetLoss<Tensor> apply(const Rule& rule, const Block& block, const Tensor& logits,
                                   losses::Target<Tensor> target) const {
    const Tensor largest =
        logits.size(3) > 0 ? logits.amax(3, true) : target.logit.new_full(target.logit.sizes(), -INFINITY);
    if (Rule::kNeedsSamples) {
      const Tensor lacking = largest.isneginf();
      block.put((lacking & target.logit.isfinite()).squeeze(3), lacking_);
      largest.masked_fill_(lacking, 0);  // An ignored row may lack samples.
    }
    target.shift = rule.shift(largest, target.logit);
    target.sum = sum_terms(rule, logits, target.shift);
    return rule.finish(target);
  }

  Derivatives visit(const Block& block, const Tensor& grad_input, at::ScalarType dtype,
                    Apply apply_rule) const {
    const auto of_slots = [&](const Tensor& values) {
      return block.of_groups(values).unsqueeze(1).unsqueeze(1);
    };
    const auto of_rows = [&](const Tensor& values) { return block.take(values).unsqueeze(3); };
    const Tensor counted = block.take(counts.unsqueeze(1));
    const Tensor inputs = block.take(call_.input).where(counted, 0).to(classes_.multiplied);
    const Tensor vectors = classes_.vectors(block.of_groups(sample_ids_));
    const Tensor own_vectors = classes_.vectors(block.take(target_ids_));
    Tensor logits = multiply(inputs, vectors.mT()).unsqueeze(2).add_(of_slots(sample_biases_));
    const Tensor own = multiply(own_vectors.flatten(0, 1), inputs.flatten(0, 1).unsqueeze(2))
                           .unflatten(0, counted.sizes().slice(0, 2));
    if (classes_.bias.defined()) {
      own.add_(of_rows(target_biases_));
    }
    if (exclusions.defined()) {
      const Tensor scores = logits.squeeze(2);
      scores.masked_fill_(
          is_listed(block.take(exclusions), block.of_groups(samples).unsqueeze(1).expand_as(scores)),
          -INFINITY);
    }
    const Tensor cap_slopes = cap_scores(logits, call_.softcap);
    const Tensor own_cap_slopes = cap_scores(own, call_.softcap);
    const Smoothing smoothing(logits, call_.spread.has_value() ? of_slots(*call_.spread) : Tensor());
    if (sample_log_q_.defined()) {
      logits.sub_(of_slots(sample_log_q_));
    }
    if (target_log_q_.defined()) {
      own.sub_(of_rows(target_log_q_));
    }
    if (call_.log_z.has_value()) {
      const Tensor log_z = block.take(call_.log_z->unsqueeze(1)).where(counted, 0).unsqueeze(3);
      logits.sub_(log_z);
      own.sub_(log_z);
    }
    if (targets.size(1) > 1) {
      logits = logits.repeat({1, 1, targets.size(1), 1});
    }
    if (call_.remove_hits) {
      logits.masked_fill_(of_slots(samples).eq(of_rows(targets)), -INFINITY);
    }

    const losses::TargetLoss<Tensor> result = apply_rule(
        logits,
        {.logit = own,
         .weight = call_.target_weight.has_value() ? of_rows(*call_.target_weight).to(classes_.dtype) : one_,
         .spread = smoothing.each.defined() ? smoothing.spread : zero_});
    block.put((smoothing.each.defined() ? result.loss - smoothing.pull : result.loss).squeeze(3), losses_);
    if (!scales_.defined()) {
      return {};
    }

    const Tensor scales = of_rows(scales_);
    const Tensor factors = result.sample_scale.mul(scales).where(of_rows(present_), 0);
    const Tensor of_targets =
        (own_cap_slopes.defined() ? result.slope * own_cap_slopes : result.slope).mul(scales).squeeze(3);
    Tensor of_samples;
    if (targets.size(1) == 1 && !smoothing.each.defined() && !cap_slopes.defined()) {
      of_samples = dtype == classes_.dtype ? logits : logits.new_empty(logits.sizes(), dtype);
      at::mul_out(of_samples, logits, factors);
    } else {
      of_samples = logits.mul_(factors);
      of_samples = targets.size(1) > 1 ? of_samples.sum(2, true) : of_samples;
      if (smoothing.each.defined()) {
        of_samples.addcmul_(smoothing.each, scales.sum(2, true), -1);
      }
      of_samples = (cap_slopes.defined() ? of_samples.mul_(cap_slopes) : of_samples).to(dtype);
    }
    of_samples = of_samples.squeeze(2);
    logits.reset();
    if (grad_input.numel() > 0) {
      const Tensor sums = multiply(of_samples.to(classes_.multiplied), vectors);
      for (int64_t t = 0; t < targets.size(1); ++t) {
        sums.addcmul_(own_vectors.select(2, t), of_targets.narrow(2, t, 1));
      }
      block.put(sums, grad_input);
    }
    return {inputs, of_samples, of_targets};
  }

  const KernelScope scope_;
  const ops::SampledObjective& call_;
  losses::Rule rule_;
  const char* op_;
  Classes classes_;
  Tensor zero_ = call_.input.new_zeros({}, classes_.dtype);
  Tensor one_ = zero_.new_ones({});
  Tensor present_, target_ids_, sample_ids_, target_biases_, sample_biases_, target_log_q_, sample_log_q_;
  Tensor scales_, losses_, lacking_;  // [N, T]
};

ops::SampledLossCall::Result sampled_loss(const ops::SampledLossCall& call) {
  const int64_t rows = call.check_sizes(losses::name_of(losses::from_numbers(call.rule)), call.samples).rows;
  LossBlocks blocks(call);
  const int64_t size = call.samples.size(1);
  const Tensor coefficients = call.input.new_zeros({rows, coefficient_width(size + call.target.size(1))});
  const Tensor row_gradients = zero_gradient(call.input_gradient, call.input, rows);
  const Tensor loss =
      blocks.run(call.input.new_ones({}), row_gradients, call.arithmetic(), {},
                 [&](const Block& block, const Derivatives& part) {
                   block.put(part.of_samples, coefficients.narrow(1, 0, size));
                   block.put(part.of_targets, coefficients.narrow(1, size, call.target.size(1)));
                 });
  return {loss, blocks.row_weights, kept_slots(blocks.samples, blocks.exclusions, blocks.counts),
          coefficients, row_gradients};
}

/// The call for one block alone, without a reduction. Its rows of padding do not count.
ops::SampledLossCall part_of(const ops::BlockedLossCall& call, const Block& block) {
  ops::SampledLossCall part{call, call.wanted[0]};
  part.reduction = at::Reduction::None;
  part.input = block.take(call.input).flatten(0, 1).to(call.arithmetic());
  part.target = block.take(call.target.to(at::kLong), call.ignore_index).flatten(0, 1);
  part.samples = block.of_groups(call.samples);
  for (OptionalTensor* rows : {&part.exclude, &part.target_weight, &part.target_log_q, &part.log_z}) {
    if (rows->has_value()) {
      const Tensor& all = **rows;
      *rows = all.dim() == 1 ? block.take(all.unsqueeze(1)).flatten() : block.take(all).flatten(0, 1);
    }
  }
  for (OptionalTensor* slots : {&part.spread, &part.sample_log_q}) {
    if (slots->has_value()) {
      *slots = block.of_groups(**slots);
    }
  }
  return part;
}

/// Gives each block to the CPU's fused kernels. Returns the loss, and fills the rest if there are `scales`.
Tensor run_fused(const ops::BlockedLossCall& call, const Tensor& row_weights, const Tensor& scales,
                 const Tensor& grad_input, const Tensor& grad_log_z, const TableGradients& table) {
  const Tensor losses = row_weights.new_empty({row_weights.size(0), 1});
  const int64_t slots = call.samples.size(1) + call.target.size(1);
  const int64_t vector = call.input.size(1) * losses.element_size();
  const Footprint footprint{2 * slots * vector,
                            slots * losses.element_size() + (3 + call.target.size(1)) * vector};
  for_each_block(call.input, call.samples, {footprint}, [&](const Block& block) {
    const ops::SampledLossCall part = part_of(call, block);
    const auto put = [&](const Tensor& values, const Tensor& all) {
      block.put(values.view({1, values.size(0), -1}), all);
    };
    const auto [loss, counts, kept, coefficients, row_gradients] = ops::dispatch(part);
    put(loss, losses);
    if (!scales.defined()) {
      return;
    }
    const Tensor grad = block.take(scales).flatten();
    const auto [input, weights, biases, classes] =
        ops::dispatch(ops::SampledBackwardCall{part, counts, kept, coefficients, row_gradients, grad,
                                               static_cast<int64_t>(GradientLayout::kSparse), call.wanted});
    table.add(weights, biases, classes);
    if (call.wanted[0]) {
      put(input, grad_input);
    }
    if (call.log_z.has_value()) {
      put(coefficients.sum(1).mul_(grad).neg_(), grad_log_z.unsqueeze(1));
    }
  });
  return reduce(losses.squeeze(1), row_weights, call.reduction);
}

ops::BlockedLossCall::Result blocked_loss(const ops::BlockedLossCall& call) {
  LossBlocks blocks(call);
  const int64_t rows = call.input.size(0);
  const bool dense = call.gradient_layout() == GradientLayout::kDense;
  const TableGradients table(
      call, dense ? blocks.samples : kept_slots(blocks.samples, blocks.exclusions, blocks.counts),
      blocks.targets, blocks.counts, call.wanted, call.gradient_layout());
  const Tensor grad_input = call.input.new_empty(call.wanted[0] ? call.input.sizes() : at::IntArrayRef(0L));
  const Tensor grad_log_z = call.input.new_empty({call.log_z.has_value() ? rows : 0}, call.arithmetic());
  const bool differentiates = call.wanted[0] || table.is_wanted() || call.log_z.has_value();
  const Tensor scales = differentiates ? row_scales(call.grad, blocks.row_weights) : Tensor();
  if (has_fused_kernels(call.input)) {
    try {
      const Tensor loss = run_fused(call, blocks.row_weights, scales, grad_input, grad_log_z, table);
      return std::tuple_cat(std::tuple(loss, grad_log_z, grad_input), table.finish());
    } catch (const c10::Error&) {
      // A block's error counts rows from its own start. Plain ATen names the row of the batch.
      blocks.run({}, {}, call.arithmetic(), {}, [](const Block& /*block*/, const Derivatives& /*part*/) {});
      throw;
    }
  }
  const Tensor loss = blocks.run(
      scales, grad_input, product_type(call), table.footprint(call.samples.size(1)),
      [&](const Block& block, const Derivatives& part) {
        table.add(block, part);
        if (call.log_z.has_value()) {  // It lowers all logits of a row alike.
          block.put(part.of_samples.sum(2, true, call.arithmetic()).add_(part.of_targets.sum(2, true)).neg_(),
                    grad_log_z.unsqueeze(1));
        }
      });
  return std::tuple_cat(std::tuple(loss, grad_log_z, grad_input), table.finish());
}

/// Calls visit(block, the vectors of its samples, which of those are empty [groups, 1, K]).
template <typename Visit>
void for_each_gathered(const ops::Operands& call, const Tensor& samples, const Visit& visit) {
  const Classes classes(call);
  const Tensor ids = filled_slots(samples);
  for_each_block(
      call.input, samples, {product_footprint(call, classes, samples, 2 * call.input.element_size())},
      [&](const Block& block) {
        visit(block, classes.vectors(block.of_groups(ids)), block.of_groups(samples).lt(0).unsqueeze(1));
      });
}

Tensor sampled_scores(const ops::SampledScoresCall& call) {
  const KernelScope scope;
  call.check_sizes("sampled_scores", call.samples);
  const Tensor samples =
      checked_ids("sampled_scores", IdArgument::padded("samples"), call.samples, call.weight.size(0));
  const Tensor biases = Classes(call).biases(samples.clamp_min(0)).unsqueeze(1);
  Tensor scores = call.input.new_empty({call.input.size(0), samples.size(1)});
  for_each_gathered(call, samples, [&](const Block& block, const Tensor& vectors, const Tensor& empty) {
    const Tensor products = multiply(block.take(call.input).to(vectors.scalar_type()), vectors.mT());
    block.put(products.add_(block.of_groups(biases)).masked_fill_(empty, -INFINITY), scores);
  });
  return scores;
}

Tensor weighted_samples(const ops::SumSamplesCall& call) {
  const KernelScope scope;
  Tensor sums = call.input.new_empty(call.input.sizes());
  for_each_gathered(
      call, call.samples.to(at::kLong), [&](const Block& block, const Tensor& vectors, const Tensor& empty) {
        block.put(
            multiply(block.take(call.coefficients).masked_fill(empty, 0).to(vectors.scalar_type()), vectors),
            sums);
      });
  return sums;
}

ops::SampledBackwardCall::Result sampled_backward(const ops::SampledBackwardCall& call) {
  const KernelScope scope;
  const Tensor scales = row_scales(call.grad, call.row_weights);
  const Tensor slots = call.slots.to(at::kLong);
  const Tensor targets = call.target.to(at::kLong).masked_fill(call.target.eq(call.ignore_index), -1);
  const TableGradients table(call, slots, targets, call.row_weights, call.wanted, call.gradient_layout());
  if (table.is_wanted()) {
    const at::ScalarType multiplied = product_type(call);
    const int64_t size = slots.size(1);
    Footprint footprint = table.footprint(size);
    footprint.row += 2 * size * call.input.element_size();
    for_each_block(call.input, slots, {footprint}, [&](const Block& block) {
      // What does not count must be 0, even if it holds a NaN.
      const Tensor ignored = block.take(call.row_weights.unsqueeze(1)).eq(0);
      const Tensor values = block.take(call.coefficients.narrow(1, 0, size + targets.size(1)))
                                .mul(block.take(scales))
                                .masked_fill_(ignored, 0);
      const Tensor of_samples =
          values.narrow(2, 0, size).masked_fill_(block.of_groups(slots).lt(0).unsqueeze(1), 0);
      table.add(block, {block.take(call.input).masked_fill(ignored, 0).to(multiplied),
                        of_samples.to(multiplied), values.slice(2, size)});
    });
  }
  return std::tuple_cat(
      std::tuple(call.wanted[0] ? call.row_gradients.mul(scales).contiguous() : scales.new_empty({0})),
      table.finish());
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CompositeExplicitAutograd, m) {
  ops::implement<ops::SampledLossCall, sampled_loss>(m);
  ops::implement<ops::BlockedLossCall, blocked_loss>(m);
  ops::implement<ops::SampledScoresCall, sampled_scores>(m);
  ops::implement<ops::SumSamplesCall, weighted_samples>(m);
  ops::implement<ops::SampledBackwardCall, sampled_backward>(m);
}

}  // namespace sampled::aten
