// Has a sampler learn each batch once, whether its layer teaches it, the program does, or both.
//
// A layer teaches in each backward pass. A program that gives the sampler one of those batches itself, before
// or afterwards, takes over for good. It then gets the results that it would without the layer's lessons.
#include <c10/util/ScopeExit.h>
#include <sampled/sampler.h>
#include <torch/utils.h>

#include <algorithm>
#include <mutex>

#include "nn/support.h"

namespace sampled {

using at::Tensor;

namespace {

constexpr int64_t kUndoableLessons = 64;  // A program that accumulates gradients may give that many as one.

std::mutex teaching;
thread_local bool is_admitted = false;

Tensor counted_targets(const UpdateRequest& request) {
  return request.target.masked_select(request.target != request.ignore_index);
}

/// Whether the other side's latest batch starts or ends with this one, or the reverse.
bool repeats(const detail::Record& record, const Tensor& targets, bool by_layer) {
  if (!record.latest.defined() || record.by_layer == by_layer) {
    return false;
  }
  const Tensor latest = record.latest.to(targets.options());
  const int64_t size = std::min(latest.numel(), targets.numel());
  return size > 0 && (latest.slice(0, 0, size).equal(targets.slice(0, 0, size)) ||
                      latest.slice(0, -size).equal(targets.slice(0, -size)));
}

}  // namespace

std::vector<SamplerImpl*> SamplerImpl::learners() {
  std::vector<SamplerImpl*> found;
  apply([&](Module& module) {
    if (auto* sampler = module.as<SamplerImpl>(); sampler != nullptr && sampler->learns()) {
      found.push_back(sampler);
    }
  });
  return found;
}

void SamplerImpl::update_admitted(const UpdateRequest& request) {
  if (request.weights.defined()) {
    // A step in which the model has overflowed is skipped, and must not last.
    const Tensor ignored = request.target == request.ignore_index;
    const Tensor finite = request.weights.sum(-1).isfinite();
    if (!(finite | (ignored.dim() > finite.dim() ? ignored.all(-1) : ignored)).all().item<bool>()) {
      return;
    }
  }
  is_admitted = true;
  const auto reset = c10::make_scope_exit([] { is_admitted = false; });
  update(nn::lesson_at_home(request));
}

void SamplerImpl::teach(const std::function<UpdateRequest()>& lesson) {
  const std::scoped_lock lock(teaching);
  const torch::NoGradGuard guard;
  const std::vector parts = learners();
  detail::Record& record = parts.front()->record_;
  if (!is_training() || !record.automatic) {
    return;
  }
  const UpdateRequest request = lesson();
  const Tensor targets = counted_targets(request);
  record.automatic = !repeats(record, targets, /*by_layer=*/true);
  if (!record.automatic || targets.numel() == 0) {
    return;
  }
  if (!record.by_layer || record.revision != whole_revision()) {
    record = {};
    for (const SamplerImpl* part : parts) {
      State& copy = record.before[part];
      for (const auto& [key, tensor] : part->state()) {
        copy[key] = tensor.clone();
      }
    }
  }
  update_admitted(request);
  record.latest = targets;
  record.by_layer = true;
  record.revision = whole_revision();
  record.targets += targets.numel();
  if (++record.lessons > kUndoableLessons || !std::ranges::all_of(parts, &SamplerImpl::undoable_)) {
    record.before.clear();
  }
}

bool SamplerImpl::admits(const UpdateRequest& request) {
  const std::vector parts = learners();
  if (!is_training() || parts.empty() || is_admitted) {
    return is_training();
  }
  detail::Record& record = parts.front()->record_;
  const Tensor targets = counted_targets(request);
  const bool repeated = repeats(record, targets, /*by_layer=*/false);
  const bool undoes = repeated && record.before.contains(parts.front()) &&
                      targets.numel() >= record.targets && record.revision == whole_revision();
  for (SamplerImpl* part : parts) {
    if (undoes && record.before.contains(part)) {
      part->set_state(record.before.at(part));
    }
  }
  const bool automatic = record.automatic && !repeated;
  record = {.automatic = automatic, .latest = automatic ? targets : Tensor()};
  return undoes || !repeated;
}

}  // namespace sampled
