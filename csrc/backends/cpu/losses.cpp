// The sampled losses and scores on the CPU: checks values, allocates the results and calls the kernels.

#include "backends/cpu/batch.h"
#include "backends/cpu/deferred.h"
#include "backends/cpu/loss_kernels.h"
#include "backends/cpu/scaling_kernels.h"

namespace sampled::cpu {
namespace {

using at::Tensor;

template <typename T>
SampledBatch<T> sampled_batch(BatchTensors<T>& tensors, const Tensor& samples, const Tensor& coefficients) {
  return {tensors.batch(),
          tensors.padded_ids("samples", samples),
          samples.size(1),
          {.rows = tensors.batch().rows, .groups = std::max<int64_t>(samples.size(0), 1)},
          coefficients.data_ptr<T>(),
          coefficients.size(1)};
}

/// Empties the slots that every row that counts excludes, so that a sparse gradient does not list them.
template <typename T>
void drop_excluded_slots(const LossProblem<T>& problem) {
  at::parallel_for(
      0, problem.grouping.groups, grain_for(8 * problem.num_samples), [&](int64_t begin, int64_t end) {
        for (int64_t group = begin; group < end; ++group) {
          const std::vector rows = problem.rows_of(group);
          for (int64_t k = 0; k < problem.num_samples; ++k) {
            int64_t& c = problem.slots[group * problem.num_samples + k];
            const auto keeps = [&](int64_t row) {
              return problem.coefficients_of(row)[k] != 0 || problem.excluded(row, c, c + 1).empty();
            };
            c = std::ranges::any_of(rows, keeps) ? c : -1;
          }
        }
      });
}

ops::SampledLossCall::Result sampled_loss(const ops::SampledLossCall& call) {
  const char* op = losses::name_of(losses::from_numbers(call.rule));
  const int64_t rows = call.check_sizes(op, call.samples).rows;
  const at::ScalarType dtype = call.input.scalar_type();
  return with_precision(call.input, [&]<typename T>(T /*type*/) {
    BatchTensors<T> tensors(op, call);
    const Tensor losses = empty_pooled({rows}, dtype);
    const Tensor slots = copy_as(call.samples, at::kLong);
    const Tensor coefficients =
        empty_pooled({rows, coefficient_width(slots.size(1) + call.target.size(1))}, dtype);
    const Tensor row_gradients = empty_gradient(call.input_gradient, call.input, rows);
    const LossProblem<T> problem{sampled_batch(tensors, call.samples, coefficients),
                                 tensors.objective(call),
                                 tensors.reals(call.sample_log_q),
                                 tensors.reals(call.target_log_q),
                                 tensors.reals(call.log_z),
                                 call.remove_hits,
                                 slots.data_ptr<int64_t>(),
                                 losses.data_ptr<T>(),
                                 call.input_gradient ? row_gradients.data_ptr<T>() : nullptr};
    check_log_q(op, kUndrawableTarget, std::span(problem.target, call.target.numel()), problem.target_log_q,
                call.ignore_index);
    check_log_q(op, kUndrawableSample, std::span(problem.samples, slots.numel()), problem.sample_log_q, -1);
    SAMPLED_KERNEL(loss_forward<T>)(problem);
    if (problem.num_excluded > 0 && rows > 0) {
      drop_excluded_slots(problem);
    }
    const auto [loss, row_weights] = tensors.reduce(losses, call.reduction);
    return std::tuple(loss, row_weights, slots, coefficients, row_gradients);
  });
}

Tensor sampled_scores(const ops::SampledScoresCall& call) {
  const int64_t rows = call.check_sizes("sampled_scores", call.samples).rows;
  Tensor scores = empty_pooled({rows, call.samples.size(1)}, call.input.scalar_type());
  with_precision(call.input, [&]<typename T>(T /*type*/) {
    BatchTensors<T> tensors("sampled_scores", call);
    SAMPLED_KERNEL(score_samples<T>)(sampled_batch(tensors, call.samples, scores));
  });
  return scores;
}

Tensor weighted_samples(const ops::SumSamplesCall& call) {
  Tensor sums = empty_pooled(call.input.sizes(), call.input.scalar_type());
  with_precision(call.input, [&]<typename T>(T /*type*/) {
    BatchTensors<T> tensors("sampled_scores", call);
    const Tensor coefficients = as_array(call.coefficients, sums.scalar_type());
    SAMPLED_KERNEL(sum_samples<T>)(sampled_batch(tensors, call.samples, coefficients), sums.data_ptr<T>());
  });
  return sums;
}

/// Groups by class the slots and targets of the rows that count, at the positions that GradientProblem
/// describes.
template <typename T>
Segments sort_by_class(const GradientProblem<T>& problem) {
  const int64_t pairs = problem.num_samples + problem.num_targets;
  const int64_t num_slots = problem.num_slots();
  const auto list_slots = [&](int64_t group, int64_t first, const auto& add) {
    const std::span slots(problem.samples_of(group), problem.num_samples);
    for (int64_t k = 0; k < std::ssize(slots); ++k) {
      if (slots[k] >= 0) {
        add(slots[k], first + k);
      }
    }
  };
  const auto list_group = [&](int64_t group, const auto& add) {
    if (!problem.rows_of(group).empty()) {
      list_slots(group, group * problem.num_samples, add);
    }
  };
  const auto list_row = [&](int64_t row, const auto& add) {
    const int64_t first = num_slots + row * pairs;
    if (num_slots == 0 && problem.counts(row)) {
      list_slots(problem.grouping.group_of(row), first, add);
    }
    for (int64_t t = 0; t < problem.num_targets; ++t) {
      if (const int64_t c = problem.targets_of(row)[t]; c != problem.ignore_index) {
        add(c, first + problem.num_samples + t);
      }
    }
  };
  const int64_t per_row = num_slots > 0 ? problem.num_targets : pairs;
  Segments segments(num_slots + problem.rows * per_row);
  segments.add(num_slots > 0 ? problem.grouping.groups : 0, problem.num_samples, list_group);
  segments.add(problem.rows, per_row, list_row);
  segments.sort(problem.weight.rows);
  return segments;
}

/// The gradients of the weight and the bias, and the class of each of their rows if they are sparse.
template <typename T>
std::tuple<Tensor, Tensor, Tensor> table_gradients(GradientProblem<T> problem,
                                                   const ops::SampledBackwardCall& call) {
  const bool wanted = call.wanted[1] || call.wanted[2];
  const Segments& segments = *problem.segments;
  problem.end_segment = segments.size();
  problem.dense = call.gradient_layout() == GradientLayout::kDense;
  int64_t rows = problem.dense ? problem.weight.rows : segments.size();
  if (call.gradient_layout() == GradientLayout::kPadded) {
    rows = call.padded_rows(call.slots);
  }

  Tensor grad_weight = empty_gradient(call.wanted[1], call.weight, rows);
  Tensor grad_bias = empty_gradient(call.wanted[2], call.bias.value_or(call.weight), rows);
  const int64_t written = problem.dense ? 0 : segments.size();
  for (const Tensor& gradient : {grad_weight, grad_bias}) {
    if (gradient.size(0) > written) {
      gradient.slice(0, written).zero_();
    }
  }
  Tensor classes = empty_pooled({wanted && !problem.dense ? rows : 0}, at::kLong);
  const std::span ids(classes.data_ptr<int64_t>(), classes.numel());
  at::parallel_for(0, std::ssize(ids), grain_for(8), [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      ids[i] = segments.size() > 0 ? segments.class_of(std::min(i, segments.size() - 1)) : 0;
    }
  });
  if (wanted && segments.size() > 0) {
    problem.output = {as_table(grad_weight), as_table(grad_bias)};
    SAMPLED_KERNEL(table_gradient<T>)(problem);
  }
  return {std::move(grad_weight), std::move(grad_bias), std::move(classes)};
}

/// Returns use(the call's problem, the tensors behind it).
template <typename Use>
auto with_gradient_problem(const ops::SampledBackwardCall& call, const Use& use) {
  return with_precision(call.input, [&]<typename T>(T /*type*/) {
    BatchTensors<T> tensors("_sampled_backward", call);
    const Buffer<T> scales = tensors.row_scales(call.grad, call.row_weights);
    const Tensor coefficients = as_array(call.coefficients, call.input.scalar_type());
    return use(GradientProblem<T>{sampled_batch(tensors, call.slots, coefficients), scales.get()}, tensors);
  });
}

/// Leaves the entries in `segments`, if they are to be `sorted`.
ops::SampledBackwardCall::Result backward_into(const ops::SampledBackwardCall& call, bool sorted,
                                               Segments& segments) {
  return with_gradient_problem(call, [&]<typename T>(GradientProblem<T> problem, BatchTensors<T>& tensors) {
    const Tensor grad_input = empty_gradient(call.wanted[0], call.input, problem.rows);
    if (call.wanted[0]) {
      SAMPLED_KERNEL(scale_rows<T>)(tensors.reals(call.row_gradients), problem.scales, problem.rows,
                                    problem.features(), grad_input.data_ptr<T>());
    }
    if (sorted) {
      segments = sort_by_class(problem);
    }
    problem.segments = &segments;
    return std::tuple_cat(std::tuple(grad_input), table_gradients(problem, call));
  });
}

ops::SampledBackwardCall::Result sampled_backward(const ops::SampledBackwardCall& call) {
  Segments segments(0);
  return backward_into(call, call.wanted[1] || call.wanted[2], segments);
}

void stream_weight_gradient(const ops::SampledBackwardCall& call, const Segments& segments, RowSink sink) {
  with_gradient_problem(call, [&]<typename T>(GradientProblem<T> problem, BatchTensors<T>& /*tensors*/) {
    problem.segments = &segments;
    const int64_t step = grain_for(2 * problem.features());  // The rows fill 256 KiB of float32.
    parallel_tasks(segments.size(), step, [&] {
      return [&, part = problem](int64_t begin, int64_t end) mutable {
        const Tensor classes = empty_pooled({end - begin}, at::kLong);
        const Tensor values = empty_gradient(true, call.weight, end - begin);
        std::generate_n(classes.data_ptr<int64_t>(), end - begin,
                        [&, segment = begin]() mutable { return segments.class_of(segment++); });
        part.first_segment = begin;
        part.end_segment = end;
        part.output.weight = as_table(values);
        SAMPLED_KERNEL(table_gradient<T>)(part);
        sink(classes, values);
      };
    });
  });
}

}  // namespace

DeferredBackward backward_without_weight(ops::SampledBackwardCall call) {
  const auto segments = std::make_shared<Segments>(0);
  ops::SampledBackwardCall::Result others = backward_into(call, /*sorted=*/true, *segments);
  call.row_gradients.reset();
  return {std::move(others),
          [call, segments](RowSink sink) { stream_weight_gradient(call, *segments, sink); }};
}

TORCH_LIBRARY_IMPL(sampled, CPU, m) {
  ops::implement<ops::SampledLossCall, sampled_loss>(m);
  ops::implement<ops::SampledScoresCall, sampled_scores>(m);
  ops::implement<ops::SumSamplesCall, weighted_samples>(m);
  ops::implement<ops::SampledBackwardCall, sampled_backward>(m);
}

}  // namespace sampled::cpu
