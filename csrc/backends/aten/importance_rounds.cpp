// Importance sampling that grows row by row. It only arranges rows and calls the other ops, so one version
// serves every device.
#include <ATen/Parallel.h>
#include <ATen/ops/_unique2.h>
#include <ATen/ops/cat.h>

#include <span>

#include "backends/aten/batch.h"
#include "core/calls/exact.h"
#include "core/calls/loss.h"
#include "core/calls/sampling.h"
#include "core/float64.h"
#include "core/tiling.h"

namespace sampled::aten {
namespace {

class RoundsLoss {
 public:
  explicit RoundsLoss(const ops::RoundsLossCall& call)
      : call_(call),
        num_classes_(call.weight.size(0)),
        z_loss_(std::get<losses::SampledSoftmax>(losses::from_numbers(call.rule)).z_loss) {
    call.check_sizes(kOp);
    const Tensor targets = checked_targets(kOp, call);
    present_ = targets.ge(0);
    const Tensor ids = at_home(targets);
    check_none(call.masses.take(ids.clamp_min(0)).le(kLeastMass) & ids.ge(0), kOp, kUndrawableTarget, ids);
    losses_ = call.input.new_zeros({call.input.size(0)});
    row_weights_ = weights_of_rows(present_.any(1), call.arithmetic(), call.reduction);
    scales_ = row_scales(call.grad, row_weights_).squeeze(1);
    grad_input_ = zero_gradient(call.wanted[0], call.input, call.input.size(0));
  }

  ops::RoundsLossCall::Result run() {
    const Tensor counted = present_.any(1);
    int64_t waiting = counted.sum().item<int64_t>();
    const auto all = static_cast<double>(std::max<int64_t>(waiting, 1));
    Tensor rows;  // Undefined is all of them, in their groups.
    int64_t groups = call_.groups.expect_int();
    int64_t size = call_.num_samples.expect_int();
    for (int64_t round = 0; waiting > 0 && pays(size, rows.defined() ? waiting : counted.numel(), groups);
         ++round) {
      const Tensor short_rows = sample(rows, waiting, groups, size, round).nonzero().squeeze(1);
      rows = rows.defined() ? rows.take(short_rows) : short_rows;
      waiting = rows.numel();
      groups = at::divup(waiting, kLaterGroupSize);
      size *= kGrowth;
    }
    if (waiting > 0) {
      take_exact(rows, waiting);
    }
    const auto [grad_weight, grad_bias, classes] = table_gradients();
    return {reduce(losses_, row_weights_, call_.reduction),
            losses_.new_full({}, static_cast<double>(scored_) / all),
            grad_input_,
            grad_weight,
            grad_bias,
            classes};
  }

 private:
  static constexpr const char* kOp = "ImportanceSampledLoss";
  static constexpr int64_t kGrowth = 4;
  static constexpr int64_t kLaterGroupSize = 128;
  /// The rounds find the classes that the proposal misses. A quarter of so few slots costs 1% of perplexity.
  static constexpr double kLeastShare = 0;

  /// The gradients of the weight and the bias, with the class of each row unless they are dense.
  struct Part {
    std::array<Tensor, 2> gradients;
    Tensor classes;
  };

  /// Whether `size` samples a group cost less than the exact gradient, in time and in memory.
  bool pays(int64_t size, int64_t rows, int64_t groups) const {
    // A group of its own for each row reads the table several times as slowly as a product does.
    const int64_t cost = groups > 1 && !Grouping{rows, groups}.multiplies() ? 16 : 2;
    constexpr int64_t kMostPairs = int64_t{1} << 27;
    return size <= num_classes_ / cost && size <= kMostPairs / rows;
  }

  static Tensor of(const Tensor& rows, const Tensor& values) {
    return rows.defined() ? values.index_select(0, rows) : values;
  }

  ops::Objective objective_of(const Tensor& rows) const {
    ops::Objective objective = call_;
    objective.input = of(rows, call_.input);
    objective.target = of(rows, call_.target).to(at::kLong);
    for (OptionalTensor* values : {&objective.exclude, &objective.target_weight}) {
      *values = values->has_value() ? OptionalTensor(of(rows, **values)) : std::nullopt;
    }
    objective.reduction = at::Reduction::None;
    return objective;
  }

  void add(const Tensor& total, const Tensor& rows, const Tensor& part) const {
    rows.defined() ? total.index_add_(0, rows, part) : total.add_(part);
  }

  /// The classes that the batch's targets show to be far likelier than the draw makes them, in rising order.
  /// A row that has not drawn such a class would never push it down, while the rows that go on push it up.
  Tensor underdrawn(const Tensor& log_q, int64_t most) const {
    constexpr double kMargin = 8;
    const auto [classes, places, counts] =
        at::_unique2(call_.target.to(at::kLong).masked_select(present_), true, true, true);
    const Tensor inclusion =
        log_q.new_empty(classes.sizes()).scatter_(0, places, log_q.masked_select(present_).exp());
    const Tensor excess = counts * kMargin / (inclusion * places.numel());
    const Tensor found = (counts.gt(1) & excess.gt(1) & inclusion.lt(1)).nonzero().squeeze(1);
    if (found.numel() <= most) {
      return classes.take(found);
    }
    return std::get<0>(classes.take(found.take(std::get<1>(excess.take(found).topk(most)))).sort());
  }

  ops::SampledLossCall draw(const Tensor& rows, int64_t groups, int64_t size, int64_t round) {
    ops::SampledLossCall loss{{objective_of(rows)}};
    if (round == 0 && call_.samples.has_value()) {
      std::tie(loss.samples, loss.sample_log_q, loss.target_log_q) =
          std::tie(*call_.samples, call_.sample_log_q, call_.target_log_q);
    } else {
      auto [samples, sample_log_q, target_log_q] = ops::dispatch(
          ops::TiledDrawCall{call_.seed + round, at_home(loss.target), call_.masses, call_.order, call_.tails,
                             size, groups, call_.ignore_index, call_.stream, kLeastShare});
      for (Tensor* result : {&samples, &sample_log_q, &target_log_q}) {
        *result = sent_to(call_.input.device(), *result);
      }
      if (round == 0) {
        certain_ = underdrawn(target_log_q, size);
      }
      std::tie(loss.samples, loss.sample_log_q, loss.target_log_q) =
          std::tie(samples, sample_log_q, target_log_q);
      loss.remove_hits = true;
      if (certain_.defined() && certain_.numel() > 0) {
        std::tie(loss.samples, loss.sample_log_q) =
            with_certain(samples, sample_log_q, certain_.expand({groups, -1}).contiguous());
        loss.target_log_q =
            target_log_q.masked_fill(is_listed(certain_, loss.target.flatten()).view_as(target_log_q), 0);
      }
    }
    if (call_.spread.has_value()) {
      loss.spread = call_.spread->take(loss.samples.clamp(0, num_classes_ - 1)) / loss.sample_log_q->exp();
    }
    loss.input_gradient = call_.wanted[0];
    return loss;
  }

  /// One round. Settles the rows whose effective sample size is enough, and returns which are short.
  Tensor sample(const Tensor& rows, int64_t waiting, int64_t groups, int64_t size, int64_t round) {
    const ops::SampledLossCall loss = draw(rows, groups, size, round);
    const auto [losses, row_weights, slots, coefficients, row_gradients] = ops::dispatch(loss);
    scored_ += waiting * slots.size(1);

    // Only the chance of having been missed makes a term vary, and a draw with replacement always has it.
    const at::ScalarType dtype = losses.scalar_type();
    const auto missed = [&](const Tensor& log_q) {
      return loss.remove_hits ? log_q.expm1().neg().to(dtype) : losses.new_ones({});
    };
    const Tensor of_samples = coefficients.narrow(1, 0, slots.size(1)).square();
    if (loss.remove_hits) {
      // A class has one chance in all groups, and the slots may be in another order. Place 0 is an empty
      // slot's.
      const Tensor chances = losses.new_empty({num_classes_ + 1});
      chances.scatter_(0, loss.samples.flatten() + 1, missed(*loss.sample_log_q).flatten())[0].zero_();
      const Tensor of_slots = chances.take(slots + 1);
      of_samples.mul_(groups == 1 ? of_slots : by_row(of_slots, of_samples.size(0)));
    }
    const Tensor present = of(rows, present_);
    const Tensor shares =
        (loss.target_weight.value_or(losses.new_ones({})) / present.sum(1, true)).to(dtype).where(present, 0);
    const Tensor total = shares.sum(1);
    const Tensor own = coefficients.narrow(1, slots.size(1), present.size(1)) + shares;
    const Tensor of_targets = (own.square() / shares * missed(*loss.target_log_q)).where(shares > 0, 0);
    Tensor is_short = (of_samples.sum(1) + of_targets.sum(1) * total) * call_.min_ess > total.square();

    // Without the target's correction, the value estimates the cross-entropy.
    add(losses_, rows,
        (losses - (shares * *loss.target_log_q).where(present, 0).sum(1).to(dtype)).masked_fill(is_short, 0));
    if (call_.wanted != std::array<bool, 3>{}) {
      ops::SampledBackwardCall backward{loss,
                                        of(rows, scales_).masked_fill(is_short, 0),
                                        slots,
                                        coefficients,
                                        row_gradients,
                                        losses.new_ones({}),
                                        static_cast<int64_t>(GradientLayout::kSparse),
                                        call_.wanted};
      backward.target = loss.target.masked_fill(is_short.unsqueeze(1), call_.ignore_index);
      const auto [input, weight, bias, classes] = ops::dispatch(backward);
      keep(rows, input, {{weight, bias}, classes});
    }
    return is_short;
  }

  void take_exact(const Tensor& rows, int64_t waiting) {
    const std::vector rule = losses::to_numbers(losses::ImportanceSampled{{z_loss_}});
    ops::FullLossCall loss{objective_of(rows)};
    loss.rule = rule;
    const auto [losses, row_weights, factors, none] = ops::dispatch(loss);
    scored_ += waiting * num_classes_;
    add(losses_, rows, losses);
    if (call_.wanted != std::array<bool, 3>{}) {
      const auto [input, weight, bias] = ops::dispatch(
          ops::FullBackwardCall{loss, loss.spread, row_weights, factors, of(rows, scales_), call_.wanted});
      keep(rows, input, {{weight, bias}});
    }
  }

  void keep(const Tensor& rows, const Tensor& grad_input, Part part) {
    if (call_.wanted[0]) {
      add(grad_input_, rows, grad_input);
    }
    parts_.push_back(std::move(part));
  }

  std::tuple<Tensor, Tensor, Tensor> table_gradients() const {
    const bool exact = !parts_.empty() && !parts_.back().classes.defined();
    const bool dense = exact || !call_.listed;
    const std::span sampled = std::span(parts_).first(parts_.size() - (exact ? 1 : 0));
    const auto joined = [&](const Tensor& none, const auto& select) {
      std::vector<Tensor> pieces(sampled.size());
      std::ranges::transform(sampled, pieces.begin(), select);
      return pieces.size() > 1 ? at::cat(pieces) : pieces.empty() ? none : pieces.front();
    };
    const Tensor classes = joined(present_.new_empty({0}, at::kLong), &Part::classes);
    const auto gradient_of = [&](size_t i, const Tensor& table) {
      const bool wanted = call_.wanted[i + 1];
      Tensor values =
          joined(zero_gradient(wanted, table, 0), [&](const Part& part) { return part.gradients[i]; });
      if (!dense || !wanted) {
        return values;
      }
      return (exact ? parts_.back().gradients[i] : zero_gradient(true, table, num_classes_))
          .index_add_(0, classes, values);
    };
    return {gradient_of(0, call_.weight), gradient_of(1, call_.bias.value_or(call_.weight)),
            !call_.listed ? classes.new_empty({0})
            : exact       ? at::arange(num_classes_, classes.options())
                          : classes};
  }

  const KernelScope scope_;
  const ops::RoundsLossCall& call_;
  int64_t num_classes_;
  double z_loss_;
  Tensor present_, row_weights_, scales_, certain_, losses_, grad_input_;
  std::vector<Part> parts_;
  int64_t scored_ = 0;
};

ops::RoundsLossCall::Result loss_in_rounds(const ops::RoundsLossCall& call) {
  return RoundsLoss(call).run();
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CompositeExplicitAutograd, m) {
  ops::implement<ops::RoundsLossCall, loss_in_rounds>(m);
}

}  // namespace sampled::aten
