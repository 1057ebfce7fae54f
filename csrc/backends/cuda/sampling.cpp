// The draw on CUDA. With replacement it is one launch; a unique draw sorts its proposals through ATen.
#include "backends/aten/draw.h"
#include "backends/cuda/draw_kernels.h"
#include "backends/cuda/tensors.h"
#include "backends/cuda/trust.h"

namespace sampled::cuda {
namespace {

ops::DrawCall<>::Result draw(const ops::DrawCall<>& call) {
  const aten::KernelScope scope;
  const aten::DrawRequest request(call);
  const Tensor& seed = call.seed;
  const Tensor entries =
      as_array(call.table, call.kind() == DistributionKind::kTree ? at::kDouble : at::kLong);
  const Tensor logs = as_array(call.log_probs, at::kDouble);
  const Sampler sampler{.kind = call.kind(),
                        .num_classes = call.num_classes,
                        .table = entries.defined() ? entries.const_data_ptr() : nullptr,
                        .log_probs = elements_of<double>(logs),
                        .log_range = call.log_range(),
                        .seed = seed.const_data_ptr<int64_t>(),
                        .stream = call.stream};
  if (call.unique) {
    return aten::draw_unique(request, [&](int64_t first_group, int64_t size, int64_t count) {
      Tensor drawn = seed.new_empty({size, count});
      launch(seed.device(), drawn.numel(), Propose{sampler, first_group, count, drawn.data_ptr<int64_t>()});
      return drawn;
    });
  }

  const Tensor ids = as_array(call.target, at::kLong);
  Tensor samples = seed.new_empty({call.groups, call.num_samples});
  Tensor sample_log_q = seed.new_empty({call.groups, call.num_samples}, at::kDouble);
  Tensor target_log_q = seed.new_empty(ids.sizes(), at::kDouble);
  launch(seed.device(), samples.numel() + ids.numel(),
         FillSlots{.sampler = sampler,
                   .slots = samples.numel(),
                   .log_count = std::log(static_cast<double>(call.num_samples)),
                   .target = elements_of<int64_t>(ids),
                   .ignore_index = call.ignore_index,
                   .samples = samples.data_ptr<int64_t>(),
                   .sample_log_q = sample_log_q.data_ptr<double>(),
                   .target_log_q = target_log_q.data_ptr<double>()});
  return {std::move(samples), std::move(sample_log_q), std::move(target_log_q)};
}

}  // namespace

TORCH_LIBRARY_IMPL(sampled, CUDA, m) {
  implement<ops::DrawCall<>, draw>(m);
  implement<ops::UniqueDrawCall<>, draw>(m);
}

}  // namespace sampled::cuda
