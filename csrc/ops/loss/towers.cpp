// Sampled softmax where a network makes the classes' vectors. An op cannot take a network, so each language
// calls it between _tower_rows and the loss.
#include <ATen/ops/_unique.h>
#include <ATen/ops/cat.h>
#include <ATen/ops/searchsorted.h>
#include <ATen/ops/where.h>
#include <sampled/losses.h>

#include "core/tensor_checks.h"
#include "ops/arguments.h"

namespace sampled {
namespace ops {
namespace {

constexpr const char* kTwoTowers = "two_tower_loss";
constexpr int64_t kIgnoredRow = -100;

void check_items(const char* name, const Tensor& items, at::Device device) {
  check_dense_on(kTwoTowers, name, items, device);
  const at::ScalarType dtype = items.scalar_type();
  require(kTwoTowers, dtype == at::kLong || dtype == at::kInt, name, "int64 or int32", dtype);
}

/// The loss checks log Q too, but knows only rows, which mean nothing to the user.
void check_drawable(const char* name, const Tensor& items, const OptionalTensor& log_q, int64_t exempt) {
  if (!log_q || log_q->sizes() != items.sizes()) {
    return;
  }
  check_dense_on(kTwoTowers, "candidates", *log_q, items.device());
  const Tensor wrong = items.masked_select(log_q->isneginf().logical_and(items.ne(exempt)));
  TORCH_CHECK(wrong.numel() == 0, kTwoTowers, ": item ", wrong[0].item<int64_t>(), ", ", name,
              ", has probability 0 under the sampler. Give every item a count above 0, as with counts + 1.");
}

/// The different ids among the targets and samples, in order; then the target, the samples and the
/// exclusions as places among those ids.
std::tuple<Tensor, Tensor, Tensor, OptionalTensor> tower_rows(const Tensor& target, const Tensor& samples,
                                                              const OptionalTensor& sample_log_q,
                                                              const OptionalTensor& target_log_q,
                                                              const OptionalTensor& exclude,
                                                              int64_t ignore_index) {
  check_items("target", target, target.defined() ? target.device() : at::kCPU);
  check_items("candidates.samples", samples, target.device());
  if (exclude) {
    check_items("exclude", *exclude, target.device());
  }
  check_drawable("a target", target, target_log_q, ignore_index);
  check_drawable("a sample", samples, sample_log_q, -1);

  const Tensor counted = target.ne(ignore_index);
  Tensor ids = std::get<0>(at::_unique(
      at::cat({target.masked_select(counted), samples.masked_select(samples.ne(-1))}), /*sorted=*/true));
  if (ids.numel() == 0) {  // The tower still joins the graph, as DistributedDataParallel needs.
    ids = ids.new_zeros({1});
  }
  const auto lowest = ids[0].item<int64_t>();
  require(kTwoTowers, lowest >= 0, "each id",
          c10::str("at least 0, or a target of ignore_index (", ignore_index, ")"), lowest);

  const auto rows = [&](const Tensor& wanted) {
    const Tensor found = at::searchsorted(ids, wanted.contiguous()).clamp_max_(ids.numel() - 1);
    return at::where(ids.take(found).eq(wanted), found, -1);
  };
  return {ids, at::where(counted, rows(target), kIgnoredRow), rows(samples),
          exclude ? OptionalTensor(rows(*exclude)) : std::nullopt};
}

}  // namespace

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("_tower_rows(Tensor target, Tensor samples, Tensor? sample_log_q, Tensor? target_log_q, Tensor? exclude, int ignore_index) -> (Tensor, Tensor, Tensor, Tensor?)", &tower_rows);
}
// clang-format on

}  // namespace ops

at::Tensor two_tower_loss(const at::Tensor& input, const at::Tensor& target, const Candidates& candidates,
                          const std::function<at::Tensor(const at::Tensor&)>& item_tower,
                          const TwoTowerLossFuncOptions& options) {
  require(ops::kTwoTowers, item_tower != nullptr, "item_tower", "a function", "empty");
  const auto [ids, target_rows, sample_rows, excluded_rows] = ops::tower_rows(
      target, candidates.samples, ops::if_defined(candidates.sample_log_q),
      ops::if_defined(candidates.target_log_q), ops::if_defined(options.exclude()), options.ignore_index());
  const at::Tensor vectors = item_tower(ids);
  const at::DimVector expected{ids.numel(), input.dim() > 0 ? input.size(-1) : 0};
  require(ops::kTwoTowers, vectors.sizes().equals(expected), "the result of item_tower",
          c10::str("a vector for each id, ", at::IntArrayRef(expected)), vectors.sizes());
  return sampled_softmax_loss(
      input, vectors, {}, target_rows,
      Candidates{sample_rows, candidates.sample_log_q, candidates.target_log_q, candidates.unique},
      ops::options_of<SampledSoftmaxLossFuncOptions>(op_settings(options))
          .ignore_index(ops::kIgnoredRow)
          .exclude(ops::or_undefined(excluded_rows)));
}

}  // namespace sampled
