#include "ops/optim/deferral.h"

#include <ATen/TensorSubclassLikeUtils.h>
#include <ATen/ops/from_blob.h>

#include <mutex>
#include <unordered_map>

#include "ops/autograd.h"

namespace sampled::ops {
namespace {

using Stream = decltype(cpu::DeferredBackward::stream);

struct Deferral {
  int optimizers = 0;
  int backward_pass = 0;
  Stream waiting;
};

struct Deferrals {
  std::mutex mutex;
  std::unordered_map<const c10::TensorImpl*, Deferral> entries;
};

Deferrals& deferrals() {
  // Never destroyed, since an optimizer may outlive any static object.
  static auto* const all = new Deferrals;
  return *all;
}

/// Returns use(the parameter's entry), under a lock. A parameter that no optimizer defers gets a blank one.
template <typename Use>
auto with_deferral(const Tensor& param, const Use& use) {
  Deferrals& all = deferrals();
  const std::scoped_lock lock(all.mutex);
  const auto found = all.entries.find(param.unsafeGetTensorImpl());
  Deferral blank;
  return use(found == all.entries.end() ? blank : found->second);
}

/// Freeing a tensor may need Python's lock, so a stream must not be destroyed under ours.
Stream take_waiting(const Tensor& param) {
  return with_deferral(param, [](Deferral& entry) { return std::exchange(entry.waiting, nullptr); });
}

bool is_waiting(const Tensor& param) {
  return with_deferral(param, [](const Deferral& entry) { return entry.waiting != nullptr; });
}

}  // namespace

Tensor defer_gradients(const Tensor& param) {
  const auto end = [param](void* /*data*/) {
    Stream dropped;  // Destroyed after the lock.
    const std::scoped_lock lock(deferrals().mutex);
    if (Deferral& entry = deferrals().entries.at(param.unsafeGetTensorImpl()); --entry.optimizers == 0) {
      std::swap(dropped, entry.waiting);
      deferrals().entries.erase(param.unsafeGetTensorImpl());
    }
  };
  {
    const std::scoped_lock lock(deferrals().mutex);
    ++deferrals().entries[param.unsafeGetTensorImpl()].optimizers;
  }
  static bool unused = false;
  return at::from_blob(&unused, {}, end, at::TensorOptions(at::kBool));
}

std::vector<Tensor> try_to_defer(const SampledBackwardCall& call) {
  const Tensor& weight = call.weight;
  if (!call.wanted[1] || !with_deferral(weight, [](const Deferral& entry) { return entry.optimizers > 0; }) ||
      !weight.is_cpu() || at::areAnyTensorSubclassLike({weight, call.grad, call.coefficients}) ||
      call.check_sizes("_sampled_backward", call.slots).multiplies() || is_table_watched()) {
    return {};
  }
  // The user may write to these before the step.
  SampledBackwardCall kept = call;
  for (Tensor* tensor : {&kept.input, &kept.target, &kept.grad}) {
    *tensor = tensor->clone();
  }
  kept.wanted[1] = false;
  kept.layout = static_cast<int64_t>(GradientLayout::kSparse);
  cpu::DeferredBackward backward = cpu::backward_without_weight(kept);
  const int pass = torch::autograd::get_current_graph_task_id();
  const bool cleared = !weight.grad().defined();
  with_deferral(weight, [&](Deferral& entry) {
    TORCH_CHECK(
        !entry.waiting || (cleared && entry.backward_pass != pass),
        "defer_gradients: a table has got a second gradient before step() or zero_grad(), but deferred "
        "gradients cannot be accumulated. Take one loss a step, or do not defer.");
    entry.backward_pass = pass;
    std::swap(entry.waiting, backward.stream);
  });
  const auto& [input, none, bias, classes] = backward.others;
  variable_list gradients =
      finish_gradients(call, kept.wanted, {input, none, bias}, classes, /*coalesced=*/true);
  gradients[1] = sparse_gradient(weight, classes.new_empty({0}), weight.new_empty({0, weight.size(1)}),
                                 /*coalesced=*/true);
  return gradients;
}

void check_deferred_gradient(const Tensor& param) {
  const Tensor& grad = param.grad();
  if (!grad.defined() || !grad.is_sparse() || grad._nnz() > 0) {
    TORCH_CHECK(
        !take_waiting(param) || !grad.defined(),
        "defer_gradients: a table has a second gradient beside its deferred one, as a tied table has. "
        "Nothing was stepped. Untie it, or do not defer.");
  }
}

void refuse_deferred_gradient(const Tensor& param, std::string_view op) {
  TORCH_CHECK(
      !param.grad().defined() || !is_waiting(param), op,
      ": a table's gradient is deferred, so it does not exist before step(). Leave the table out, or do "
      "not call defer_gradients.");
}

void take_deferred_gradient(const Tensor& param, cpu::RowSink sink) {
  if (const Stream stream = take_waiting(param)) {
    stream(sink);
  }
}

// clang-format off
TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("_defer_gradients(Tensor param) -> Tensor", &defer_gradients);
  m.def("_check_deferred_gradient(Tensor param) -> ()", &check_deferred_gradient);
  m.def("_refuse_deferred_gradient(Tensor param, str op) -> ()", &refuse_deferred_gradient);
}
// clang-format on

}  // namespace sampled::ops
