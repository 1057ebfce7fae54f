// The sampling ops on the CPU. They wait on memory, not arithmetic, so one copy serves every instruction set.
#include <ATen/Parallel.h>

#include "backends/cpu/alias_table.h"
#include "backends/cpu/tensors.h"
#include "backends/cpu/unique_draw.h"
#include "core/calls/sampling.h"

namespace sampled::cpu {
namespace {

using at::Tensor;

constexpr int64_t kDrawGrain = 2048;  // Draws that take longer than waking a thread.

/// A call of _draw, as arrays.
struct DrawProblem {
  const char* op;
  RandomStream random;
  Grouping grouping;
  int64_t num_samples;
  int64_t targets_per_row;
  int64_t ignore_index;
  const int64_t* target;
  int64_t* samples;
  double* sample_log_q;
  double* target_log_q;

  /// Sets the log Q of the targets of some rows from their classes.
  template <typename LogQ>
  void fill_targets(int64_t first_row, int64_t last_row, const LogQ& log_q) const {
    for (int64_t i = first_row * targets_per_row; i < last_row * targets_per_row; ++i) {
      target_log_q[i] = target[i] == ignore_index ? 0 : log_q(target[i]);
    }
  }
};

template <typename Distribution>
void fill_samples(const Distribution& distribution, RandomStream random, int64_t begin, int64_t end,
                  int64_t* samples) {
  for (int64_t i = begin; i < end; ++i) {
    samples[i] = distribution.draw(random, i);
  }
}

// A draw misses the cache twice, in the table and in log_probs. Separate passes keep many misses in flight.
void fill_samples(const AliasDistribution& distribution, RandomStream random, int64_t begin, int64_t end,
                  int64_t* samples) {
  for (int64_t i = begin; i < end; ++i) {
    samples[i] = distribution.bucket(random, i);
    __builtin_prefetch(distribution.table + samples[i]);
  }
  for (int64_t i = begin; i < end; ++i) {
    samples[i] = distribution.resolve(samples[i], random, i);
    __builtin_prefetch(distribution.log_probs + samples[i]);
  }
}

template <typename Distribution>
void draw_with_replacement(const Distribution& distribution, const DrawProblem& draw) {
  constexpr int64_t kBatch = 128;
  const double log_count = std::log(static_cast<double>(draw.num_samples));
  const auto log_q = [&](int64_t c) { return distribution.log_prob(c) + log_count; };
  at::parallel_for(0, draw.grouping.groups * draw.num_samples, kDrawGrain, [&](int64_t begin, int64_t end) {
    for (; begin < end; begin += kBatch) {
      const int64_t stop = std::min(begin + kBatch, end);
      fill_samples(distribution, draw.random, begin, stop, draw.samples);
      std::transform(draw.samples + begin, draw.samples + stop, draw.sample_log_q + begin, log_q);
    }
  });
  at::parallel_for(0, draw.grouping.rows, kDrawGrain,
                   [&](int64_t begin, int64_t end) { draw.fill_targets(begin, end, log_q); });
}

/// The number of classes that can be drawn, counted no further than `enough`.
template <typename Distribution>
int64_t count_drawable(const Distribution& distribution, int64_t enough) {
  if constexpr (std::is_same_v<Distribution, AliasDistribution> ||
                std::is_same_v<Distribution, TreeDistribution>) {
    int64_t count = 0;
    for (int64_t c = 0; c < distribution.num_classes && count < enough; ++c) {
      count += distribution.log_prob(c) > -INFINITY ? 1 : 0;
    }
    return count;
  }
  return distribution.num_classes;
}

template <typename Distribution>
void draw_unique(const Distribution& distribution, const DrawProblem& draw) {
  const int64_t size = draw.num_samples;
  const int64_t drawable = count_drawable(distribution, size + 1);
  TORCH_CHECK(size <= drawable, draw.op, ": cannot draw ", size, " unique samples, because only ", drawable,
              " classes can be drawn. Lower num_samples, or draw with replacement.");
  at::parallel_for(0, draw.grouping.groups, kDrawGrain / 4 / size, [&](int64_t begin, int64_t end) {
    UniqueDraw<Distribution> draw_group(distribution, size);
    for (int64_t group = begin; group < end; ++group) {
      int64_t* samples = draw.samples + group * size;
      const double taken = draw_group(draw.random.split(group), samples);
      // When every class is drawn, Q is exactly 1.
      const double tries = size == drawable ? INFINITY : taken;
      const auto log_q = [&](int64_t c) { return log_inclusion(distribution.log_prob(c), tries); };
      std::transform(samples, samples + size, draw.sample_log_q + group * size, log_q);
      draw.fill_targets(draw.grouping.first_row(group), draw.grouping.first_row(group + 1), log_q);
    }
  });
}

ops::DrawCall<>::Result draw(const ops::DrawCall<>& call) {
  call.check_sizes();
  const DistributionKind kind = call.kind();
  const int64_t num_classes = call.num_classes;
  const Tensor ids = checked_ids(call.op(), IdArgument::target(call.ignore_index), call.target, num_classes);
  Tensor samples = empty_pooled({call.groups, call.num_samples}, at::kLong);
  Tensor sample_log_q = empty_pooled(samples.sizes(), at::kDouble);
  Tensor target_log_q = empty_pooled(ids.sizes(), at::kDouble);
  const DrawProblem request{.op = call.op(),
                            .random = RandomStream(*call.seed.const_data_ptr<int64_t>()).split(call.stream),
                            .grouping = call.grouping(),
                            .num_samples = call.num_samples,
                            .targets_per_row = call.targets_per_row(),
                            .ignore_index = call.ignore_index,
                            .target = ids.const_data_ptr<int64_t>(),
                            .samples = samples.data_ptr<int64_t>(),
                            .sample_log_q = sample_log_q.data_ptr<double>(),
                            .target_log_q = target_log_q.data_ptr<double>()};
  const auto run = [&](const auto& from) {
    call.unique ? draw_unique(from, request) : draw_with_replacement(from, request);
  };
  if (kind == DistributionKind::kUnigram) {
    const Tensor entries = call.table.value().contiguous();
    const Tensor logs = call.log_probs.value().contiguous();
    run(AliasDistribution{num_classes, entries.const_data_ptr<int64_t>(), logs.const_data_ptr<double>()});
  } else if (kind == DistributionKind::kTree) {
    run(TreeDistribution{num_classes, call.table.value().contiguous().const_data_ptr<double>()});
  } else if (kind == DistributionKind::kLogUniform) {
    run(LogUniformDistribution{num_classes, call.log_range()});
  } else {
    run(UniformDistribution{num_classes});
  }
  return {std::move(samples), std::move(sample_log_q), std::move(target_log_q)};
}

std::tuple<Tensor, Tensor> alias_table(const Tensor& counts, double power, double smoothing) {
  check_size("alias_table", "the size of counts", counts.numel());
  const Tensor values = as_array(counts, at::kDouble);
  // The pool's huge pages spare the draws most of their TLB misses.
  Tensor table = empty_pooled(counts.sizes(), at::kLong);
  Tensor log_probs = empty_pooled(counts.sizes(), at::kDouble);
  build_alias_table(values.const_data_ptr<double>(), counts.numel(), power, smoothing,
                    table.data_ptr<int64_t>(), log_probs.data_ptr<double>());
  return {std::move(table), std::move(log_probs)};
}

Tensor checked_target(const Tensor& target, const Tensor& log_q, int64_t ignore_index, std::string_view op) {
  TORCH_CHECK(target.sizes() == log_q.sizes(), op, ": target_log_q must have the shape of target, ",
              target.sizes(), ", but its shape is ", log_q.sizes(), ".");
  check_log_q(op, kUndrawableTarget,
              std::span(as_array(target, at::kLong).const_data_ptr<int64_t>(), target.numel()),
              as_array(log_q, at::kDouble).const_data_ptr<double>(), ignore_index);
  return target.clone(at::MemoryFormat::Contiguous);
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CPU, m) {
  m.impl("_alias_table", &alias_table);
  ops::implement<ops::DrawCall<>, draw>(m);
  ops::implement<ops::UniqueDrawCall<>, draw>(m);
  m.impl("_checked_target", &checked_target);
}

}  // namespace sampled::cpu
