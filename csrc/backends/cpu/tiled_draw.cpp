// The tiled draw on the CPU. It visits the classes that it draws, and never all of them.
#include <ranges>

#include "backends/cpu/tensors.h"
#include "core/calls/sampling.h"
#include "core/tiling.h"

namespace sampled::cpu {
namespace {

using at::Tensor;

class Tiling {
 public:
  Tiling(const ops::TiledDrawCall& call, int64_t num_samples, int64_t groups)
      : masses_(call.masses.const_data_ptr<double>()),
        order_(call.order.const_data_ptr<int64_t>()),
        tails_(call.tails.const_data_ptr<double>()),
        size_(call.order.numel()),
        certain_(size_) {
    if (num_samples < size_) {
      floor_ = inclusion_floor(size_, num_samples, groups, call.least_share);
      const double budget = inclusion_budget(size_, num_samples, floor_);
      const auto scale = [&](int64_t certain) {
        return (budget - static_cast<double>(certain)) / tails_[certain];
      };
      certain_ = *std::ranges::partition_point(std::views::iota(int64_t{0}, num_samples),
                                               [&](int64_t i) { return scale(i) * masses_[order_[i]] >= 1; });
      scale_ = scale(certain_);
    }
  }

  double log_inclusion(int64_t c) const {
    return std::log(floor_ + (1 - floor_) * std::min(scale_ * masses_[c], 1.0));
  }

  void fill(double offset, std::span<int64_t> samples, double* log_q) const {
    int64_t place = certain_;
    for (int64_t k = 0; k < std::ssize(samples); ++k) {
      if (k < certain_ || certain_ == size_) {
        samples[k] = k < size_ ? order_[k] : -1;
        log_q[k] = 0;
        continue;
      }
      place = last_before(static_cast<double>(k - certain_) + offset, place);
      samples[k] = order_[place];
      log_q[k] = log_inclusion(samples[k]);
    }
  }

 private:
  /// The last place that starts at or before `point`. It is seldom far from `from`, so the strides double.
  int64_t last_before(double point, int64_t from) const {
    const auto is_before = [&](int64_t place) {
      return place < size_ && floor_ * static_cast<double>(place - certain_) +
                                      (1 - floor_) * scale_ * (tails_[certain_] - tails_[place]) <=
                                  point;
    };
    int64_t stride = 1;
    for (; is_before(from + stride); stride *= 2) {
      from += stride;
    }
    for (; stride > 0; stride /= 2) {
      from += is_before(from + stride) ? stride : 0;
    }
    return from;
  }

  const double* masses_;
  const int64_t* order_;
  const double* tails_;
  int64_t size_;
  int64_t certain_;  // The first places, which every group holds.
  double floor_ = 0;
  double scale_ = INFINITY;
};

ops::TiledDrawCall::Result draw_tiled(const ops::TiledDrawCall& call) {
  const int64_t size = call.num_samples.expect_int();
  const int64_t groups = call.groups.expect_int();
  check_size(call.kOp, "groups x num_samples", groups, size);
  const Tensor target =
      checked_ids(call.kOp, IdArgument::target(call.ignore_index), call.target, call.order.numel());
  const Tensor samples = empty_pooled({groups, size}, at::kLong);
  const Tensor sample_log_q = empty_pooled({groups, size}, at::kDouble);
  const Tensor target_log_q = empty_pooled(target.sizes(), at::kDouble);

  const Tiling tiling(call, size, groups);
  const double first = RandomStream(*call.seed.const_data_ptr<int64_t>()).split(call.stream).uniform(0);
  int64_t* classes = samples.data_ptr<int64_t>();
  double* log_q = sample_log_q.data_ptr<double>();
  at::parallel_for(0, groups, grain_for(64 * size), [&](int64_t begin, int64_t end) {
    for (int64_t group = begin; group < end; ++group) {
      const double offset = std::fmod(first + static_cast<double>(group) / static_cast<double>(groups), 1);
      tiling.fill(offset, std::span(classes + group * size, size), log_q + group * size);
    }
  });
  std::ranges::transform(std::span(target.const_data_ptr<int64_t>(), target.numel()),
                         target_log_q.data_ptr<double>(),
                         [&](int64_t c) { return c == call.ignore_index ? 0 : tiling.log_inclusion(c); });
  return {samples, sample_log_q, target_log_q};
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CPU, m) {
  ops::implement<ops::TiledDrawCall, draw_tiled>(m);
}

}  // namespace sampled::cpu
