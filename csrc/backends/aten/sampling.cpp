// The sampling ops in plain ATen. They repeat core/draw.h step by step, so one seed gives the same draws.
#include <ATen/ops/searchsorted.h>

#include <bit>

#include "backends/aten/draw.h"
#include "backends/aten/random.h"
#include "core/tiling.h"

namespace sampled::aten {
namespace {

Tensor descend_tree(const Tensor& sums, int64_t num_classes, const Tensor& positions) {
  const Tensor left = positions.clone();
  Tensor nodes = left.new_ones(left.sizes(), at::kLong);
  for (auto depth = std::bit_width(static_cast<uint64_t>(num_classes - 1)); depth > 0; --depth) {
    // Leaves lie at two depths. A node that is one already stays where it is.
    const Tensor inner = nodes.lt(num_classes);
    const Tensor child = nodes.mul(2).where(inner, 0);
    const Tensor mass = sums.take(child);
    const Tensor right = left.ge(mass).logical_and_(sums.take(child.add(1)).gt(0));
    left.sub_(mass.where(right, 0));
    nodes = child.add(right).where(inner, nodes);
  }
  return nodes.sub_(num_classes);
}

/// The draws with these numbers.
Tensor draw_classes(const DrawRequest& request, const RandomStreams& random, const Tensor& numbers) {
  const int64_t num_classes = request.num_classes;
  const Tensor even = numbers.mul(2);
  const Tensor uniform = random.uniform(even);
  if (request.kind() == DistributionKind::kLogUniform) {
    return uniform.mul_(request.log_range()).exp_().to(at::kLong).sub_(1).clamp_max_(num_classes - 1);
  }
  Tensor buckets = uniform.mul_(num_classes).to(at::kLong);
  if (request.kind() == DistributionKind::kUniform) {
    return buckets;
  }
  const Tensor& table = *request.table;
  if (request.kind() == DistributionKind::kTree) {
    const Tensor positions = random.uniform(even.add(1)).mul_(request.tree_total());
    return descend_tree(table, num_classes, positions)
        .where(positions.lt(table[1]).logical_or_(table[0].eq(0)), buckets);
  }
  const Tensor entries = table.take(buckets);
  const Tensor aliases = entries.bitwise_and(int64_t{0xffffffff});
  const Tensor keep = shifted_right(random.bits(even.add(1)), 32).lt(shifted_right(entries, 32));
  return buckets.where(keep.logical_or_(aliases.ge(num_classes)), aliases);
}

DrawRequest::Result draw(const ops::DrawCall<>& call) {
  const KernelScope scope;
  const DrawRequest request(call);
  const Tensor& seed = call.seed;
  const RandomStreams random = RandomStreams{seed}.split(seed.new_full({1}, call.stream));
  const auto numbers = [&](int64_t first, int64_t size) {
    return at::arange(first, first + size, seed.options());
  };
  if (call.unique) {
    return draw_unique(request, [&](int64_t first, int64_t size, int64_t count) {
      return draw_classes(request, random.split(numbers(first, size).unsqueeze(1)), numbers(0, count));
    });
  }

  const Tensor targets = request.target_classes();
  const double log_count = std::log(static_cast<double>(call.num_samples));
  Tensor samples = seed.new_empty({call.groups, call.num_samples});
  Tensor sample_log_q = seed.new_empty({call.groups, call.num_samples}, at::kDouble);
  for_each_chunk(samples.numel(), chunk_items(seed, 2), [&](int64_t first, int64_t size) {
    const Tensor classes = draw_classes(request, random, numbers(first, size));
    samples.view(-1).narrow(0, first, size).copy_(classes);
    sample_log_q.view(-1).narrow(0, first, size).copy_(request.log_prob(classes).add_(log_count));
  });
  return {std::move(samples), std::move(sample_log_q),
          request.like_target(request.log_prob(targets).add_(log_count))};
}

/// It takes every class's inclusion probability, which needs no wait for the device.
DrawRequest::Result draw_tiled(const ops::TiledDrawCall& call) {
  const KernelScope scope;
  const int64_t size = call.num_samples.expect_int();
  const int64_t groups = call.groups.expect_int();
  const int64_t num_classes = call.order.numel();
  check_size(call.kOp, "groups x num_samples", groups, size);
  const Tensor target =
      checked_ids(call.kOp, IdArgument::target(call.ignore_index), call.target, num_classes);
  const auto count = [&](int64_t end) { return at::arange(end, call.tails.options()); };
  if (size >= num_classes) {
    const Tensor samples = call.order.new_full({groups, size}, -1);
    samples.narrow(1, 0, num_classes).copy_(call.order);
    return {samples, samples.new_zeros({groups, size}, at::kDouble),
            target.new_zeros(target.sizes(), at::kDouble)};
  }

  const double floor = inclusion_floor(num_classes, size, groups, call.least_share);
  const Tensor scales = (inclusion_budget(num_classes, size, floor) - count(num_classes)) / call.tails;
  const Tensor certain = (scales * call.masses.take(call.order)).slice(0, 0, size).ge(1).sum();
  const Tensor scale = scales.take(certain);
  const Tensor beyond = count(num_classes) - certain;
  const Tensor starts = at::where(
      beyond < 0, beyond, floor * beyond + (1 - floor) * scale * (call.tails.take(certain) - call.tails));
  const Tensor first =
      RandomStreams{call.seed}.split(call.seed.new_full({1}, call.stream)).uniform(call.seed.new_zeros({1}));
  const Tensor points = (count(size) - certain) + (first + count(groups) / groups).fmod(1).unsqueeze(1);
  const Tensor samples =
      call.order.take(at::searchsorted(starts, points, /*out_int32=*/false, /*right=*/true) - 1);
  const auto log_q = [&](const Tensor& classes) {
    return (floor + (1 - floor) * (scale * call.masses.take(classes)).clamp_max(1)).log();
  };
  const Tensor ignored = target.eq(call.ignore_index);
  return {samples, log_q(samples), log_q(target.masked_fill(ignored, 0)).masked_fill(ignored, 0)};
}

/// Building the table is serial and is done once, so the CPU's kernel does it.
std::tuple<Tensor, Tensor> alias_table(const Tensor& counts, double power, double smoothing) {
  static const auto handle = ops::find_op<decltype(alias_table)>("sampled::_alias_table");
  const auto [table, log_probs] = handle.call(counts.cpu(), power, smoothing);
  return {table.to(counts.device()), log_probs.to(counts.device())};
}

Tensor checked_target(const Tensor& target, const Tensor& log_q, int64_t ignore_index, std::string_view op) {
  const KernelScope scope;
  TORCH_CHECK(target.sizes() == log_q.sizes(), op, ": target_log_q must have the shape of target, ",
              target.sizes(), ", but its shape is ", log_q.sizes(), ".");
  check_target_log_q(op, target, log_q, ignore_index);
  return target.clone(at::MemoryFormat::Contiguous);
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CompositeExplicitAutograd, m) {
  m.impl("_alias_table", &alias_table);
  ops::implement<ops::DrawCall<>, draw>(m);
  ops::implement<ops::UniqueDrawCall<>, draw>(m);
  ops::implement<ops::TiledDrawCall, draw_tiled>(m);
  m.impl("_checked_target", &checked_target);
}

}  // namespace sampled::aten
