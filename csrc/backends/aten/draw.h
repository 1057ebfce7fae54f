// The parts of the op _draw that CUDA also leaves to ATen.
#pragma once

#include <ATen/ops/arange.h>

#include "backends/aten/blocks.h"
#include "core/calls/sampling.h"

namespace sampled::aten {

/// A call of _draw, with its distribution in plain ATen.
struct DrawRequest : ops::DrawCall<> {
  explicit DrawRequest(const DrawCall& call) : DrawCall(call) { check_sizes(); }

  /// The checked targets in one dimension, with class 0 in place of those that are ignored.
  Tensor target_classes() const {
    const Tensor ids = checked_ids(op(), IdArgument::target(ignore_index), target, num_classes);
    return ids.masked_fill(ids.eq(ignore_index), 0).view(-1);
  }

  /// The reverse, for their log Q.
  Tensor like_target(const Tensor& log_q) const {
    return log_q.view(target.sizes()).masked_fill_(target.to(at::kLong).eq(ignore_index), 0);
  }

  Tensor tree_total() const { return (*table)[0].mul(num_classes).add_((*table)[1]); }

  /// The log_prob of core/draw.h.
  Tensor log_prob(const Tensor& classes) const {
    switch (kind()) {
      case DistributionKind::kUnigram:
        return log_probs->take(classes);
      case DistributionKind::kLogUniform:
        return classes.add(1).to(at::kDouble).reciprocal_().log1p_().div_(log_range()).log_();
      case DistributionKind::kTree:
        return table->take(classes.add(num_classes)).add_((*table)[0]).div_(tree_total()).log_();
      default:
        return classes.new_full(classes.sizes(), UniformDistribution{num_classes}.log_prob(0), at::kDouble);
    }
  }
};

/// The number of classes that can be drawn, counted until it is `enough`.
inline int64_t count_drawable(const DrawRequest& request, int64_t enough) {
  if (!request.table.has_value()) {
    return request.num_classes;
  }
  int64_t count = 0;
  for (int64_t first = 0, last = 0; first < request.num_classes && count < enough; first = last) {
    last = std::min(first + std::min(first + 2 * enough, chunk_items(request.seed, 1)), request.num_classes);
    count +=
        request.log_prob(at::arange(first, last, request.seed.options())).gt(-INFINITY).sum().item<int64_t>();
  }
  return count;
}

/// Skipping repeats is serial, so a draw that comes to that starts again in the CPU's kernel.
inline DrawRequest::Result draw_unique_on_cpu(const DrawRequest& request) {
  const auto on_cpu = [](const OptionalTensor& tensor) {
    return tensor.has_value() ? OptionalTensor(tensor->cpu()) : std::nullopt;
  };
  ops::DrawCall<c10::SymInt> call;
  call.fields() = DrawRequest(request).fields();
  call.seed = call.seed.cpu();
  call.target = call.target.cpu();
  call.table = on_cpu(call.table);
  call.log_probs = on_cpu(call.log_probs);
  const auto [samples, sample_log_q, target_log_q] = ops::dispatch(call);
  const at::Device device = request.target.device();
  return {samples.to(device), sample_log_q.to(device), target_log_q.to(device)};
}

/// Fills each row of `samples` with the first different classes in that row of `drawn`, and `tries` with the
/// number of draws that they took. Returns false if a row has too few.
inline bool take_different(const Tensor& drawn, const Tensor& samples, const Tensor& tries) {
  const int64_t size = samples.size(1);
  const auto [sorted, order] = drawn.sort(/*stable=*/true, 1, /*descending=*/false);
  const Tensor is_new = sorted.ne(sorted.roll(1, 1));
  is_new.select(1, 0).fill_(true);
  const Tensor first_seen = order.where(is_new, drawn.size(1));
  const Tensor places = std::get<0>(first_seen.topk(size, 1, /*largest=*/false));
  const Tensor last = places.narrow(1, size - 1, 1);
  if (last.max().item<int64_t>() == drawn.size(1)) {
    return false;
  }
  samples.copy_(drawn.gather(1, places));
  tries.copy_(last.add(1));
  return true;
}

/// A unique draw. propose(first_group, groups, count) gives the first `count` plain draws of those groups.
template <typename Propose>
DrawRequest::Result draw_unique(const DrawRequest& request, const Propose& propose) {
  const int64_t size = request.num_samples;
  const Tensor targets = request.target_classes();
  const int64_t drawable = count_drawable(request, size + 1);
  TORCH_CHECK(size <= drawable, request.op(), ": cannot draw ", size, " unique samples, because only ",
              drawable, " classes can be drawn. Lower num_samples, or draw with replacement.");

  Tensor samples = targets.new_empty({request.groups, size});
  const Tensor tries = targets.new_empty({request.groups, 1}, at::kDouble);
  int64_t count = 2 * size + 16;
  for (int64_t first = 0; first < request.groups;) {
    const int64_t groups = std::min(chunk_items(targets, count), request.groups - first);
    if (take_different(propose(first, groups, count), samples.narrow(0, first, groups),
                       tries.narrow(0, first, groups))) {
      first += groups;
    } else if (count < rejection_budget(size)) {
      count = std::min(2 * count, rejection_budget(size));
    } else {
      return draw_unique_on_cpu(request);
    }
  }
  if (size == drawable) {
    tries.fill_(INFINITY);  // When every class is drawn, Q is exactly 1.
  }

  // The log_inclusion of core/draw.h.
  const auto log_q = [&](const Tensor& classes, const Tensor& taken) {
    const Tensor log_prob = request.log_prob(classes);
    const Tensor prob = log_prob.exp().clamp_max_(1);
    return log_prob.where(prob.eq(0), prob.neg().log1p_().mul_(taken).expm1_().neg_().log_());
  };
  const Grouping grouping = request.grouping();
  const Tensor row_tries = tries.index_select(0, groups_of_rows(grouping, 0, grouping.rows, targets));
  Tensor sample_log_q = log_q(samples, tries);
  return {std::move(samples), std::move(sample_log_q),
          request.like_target(log_q(targets.view({grouping.rows, request.targets_per_row()}), row_tries))};
}

}  // namespace sampled::aten
