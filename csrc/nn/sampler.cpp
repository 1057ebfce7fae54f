#include <c10/util/ScopeExit.h>
#include <sampled/sampler.h>
#include <torch/serialize/archive.h>

#include <mutex>
#include <set>

#include "core/tensor_checks.h"
#include "nn/support.h"
#include "ops/sampling/draws.h"
#include "ops/sampling/proposals.h"

namespace sampled {

using at::Tensor;

namespace {

// Draws may run at once, and one sampler's tables may follow from another's.
std::recursive_mutex deriving;

SamplerImpl::State saved_state(const SamplerImpl& sampler, torch::serialize::InputArchive& archive) {
  SamplerImpl::State saved;
  for (const auto& [key, tensor] : sampler.state()) {
    archive.read(key, saved[key], /*is_buffer=*/true);
  }
  return saved;
}

void require_fit(const torch::nn::Module& module, torch::serialize::InputArchive& archive,
                 const std::string& path) {
  const auto* sampler = module.as<SamplerImpl>();
  std::set<std::string> own;
  for (const auto& keys : {module.named_parameters(false).keys(), module.named_buffers(false).keys(),
                           module.named_children().keys()}) {
    own.insert(keys.begin(), keys.end());
  }
  const std::vector keys = archive.keys();
  const std::set saved(keys.begin(), keys.end());
  require(path, saved == own, "the checkpoint's keys", c10::str("[", c10::Join(", ", own), "]"),
          c10::str("[", c10::Join(", ", saved), "]"));

  for (const auto& parameter : module.named_parameters(false)) {
    Tensor values;
    archive.read(parameter.key(), values);
    require(path, values.sizes() == parameter->sizes(),
            c10::str("the shape of the saved ", parameter.key()).c_str(), c10::str(parameter->sizes()),
            values.sizes());
  }
  if (sampler != nullptr) {
    sampler->clone()->as<SamplerImpl>()->set_state(saved_state(*sampler, archive));
  }
  for (const auto& child : module.named_children()) {
    torch::serialize::InputArchive inner;
    archive.read(child.key(), inner);
    require_fit(*child.value(), inner, c10::str(path, ".", child.key()));
  }
}

}  // namespace

SamplerImpl::SamplerImpl(std::string name, int64_t num_classes)
    : Module(std::move(name)), num_classes_(num_classes) {
  require(this->name(), num_classes >= 1 && num_classes <= kMaxSize, "num_classes",
          c10::str("from 1 to ", kMaxSize), num_classes);
}

Candidates SamplerImpl::forward(const Tensor& target, int64_t num_samples,
                                const SamplingOptions& options) const {
  ops::check_ids(name().c_str(), "target", target, target.defined() ? target.device() : at::kCPU);
  return ops::flagged(nn::drawn_at_home({target, num_samples, options},
                                        [&](const SampleRequest& request) { return draw(request); }));
}

Candidates SamplerImpl::independent_draw(const SampleRequest& request) const {
  Candidates drawn = independent().forward(request.target, request.num_samples,
                                           SamplingOptions(request.options).unique(false));
  TORCH_CHECK_VALUE(!drawn.unique, name(),
                    " must draw with replacement for a mixture or for negative sampling, ",
                    "but its draw is unique. Give it to SampledSoftmaxLoss alone.");
  return drawn;
}

Candidates SamplerImpl::covering_draw(const SampleRequest& request) const {
  const SamplingOptions& options = request.options;
  const SamplerImpl* source = steady();
  const std::vector starved =
      source == nullptr ? std::vector<Tensor>() : source->tabulated(kStarved, request.target.device());
  const int64_t count = starved.empty() ? 0 : starved[0].numel();
  // They take slots from a draw with replacement, so it gets as many more.
  const int64_t size = std::min(request.num_samples, kMaxSize);
  const int64_t more =
      options.unique() ? 0 : std::min(size * count / std::max<int64_t>(num_classes_ - count, 1), size);
  Candidates drawn = forward(request.target, request.num_samples + more, options);
  if (count > 0 && drawn.sample_log_q.defined() && drawn.target_log_q.defined()) {
    std::tie(drawn.samples, drawn.sample_log_q, drawn.target_log_q) = ops::with_starved(
        drawn.samples, drawn.sample_log_q, drawn.target_log_q, drawn.unique, request.target, starved[0],
        starved[1], options.ignore_index(), options.stream(), options.generator());
  }
  return drawn;
}

Tensor SamplerImpl::log_prob(const Tensor& classes, const Tensor& context) const {
  const Tensor ids = proposals::checked_classes(at_home(classes), num_classes_, name());
  return sent_to(classes.device(), compute_log_prob(ids, at_home(context)));
}

void SamplerImpl::update(const UpdateRequest& /*request*/) {}

std::vector<Tensor> SamplerImpl::derive(const State& /*state*/) const {
  return {};
}

void SamplerImpl::set_state(const State& state) {
  // The numbers of a first state go where its vectors are.
  at::Device device = at::kCPU;
  for (const auto& [key, tensor] : state_.empty() ? state : state_) {
    device = tensor.dim() > 0 || device.is_cpu() ? home_of(tensor.device()) : device;
  }
  State copy;
  for (const auto& [key, given] : state) {
    const auto old = state_.find(key);
    TORCH_CHECK(state_.empty() || (old != state_.end() && state.size() == state_.size()), name(),
                ": the state does not have this sampler's keys.");
    const at::ScalarType dtype = (old != state_.end() ? old->second : given).scalar_type();
    copy[key] = given.detach().to(device).to(dtype, false, /*copy=*/true).contiguous();
  }
  tables_ = derive(copy);
  replaced_ = revision() + 1;
  state_ = std::move(copy);
  tables_revision_ = revision();
  list_as_buffers(state_);
}

void SamplerImpl::list_as_buffers(const State& state) {
  // Module can replace no buffer, so its whole part is made anew.
  Module fresh(name());
  fresh.train(is_training());
  for (const auto& buffer : named_buffers(/*recurse=*/false)) {
    if (!state_.contains(buffer.key())) {
      fresh.register_buffer(buffer.key(), buffer.value());
    }
  }
  for (const auto& [key, tensor] : state) {
    fresh.register_buffer(key, tensor);
  }
  for (const auto& child : named_children()) {
    fresh.register_module(child.key(), child.value());
  }
  auto parameters = std::move(parameters_);
  Module::operator=(std::move(fresh));
  parameters_ = std::move(parameters);
}

void SamplerImpl::without_state(const std::function<void()>& method) {
  list_as_buffers({});
  const auto restore = c10::make_scope_exit([&] { list_as_buffers(state_); });
  method();
}

int64_t SamplerImpl::revision() const {
  int64_t sum = replaced_;
  for (const auto& [key, tensor] : state_) {
    sum += tensor.is_inference() ? 0 : tensor._version();
  }
  return sum;
}

const std::vector<Tensor>& SamplerImpl::tables() const {
  const int64_t current = revision();
  if (std::atomic_ref(tables_revision_) != current) {
    const std::scoped_lock lock(deriving);
    if (std::atomic_ref(tables_revision_) != current) {
      tables_ = derive(state_);
      std::atomic_ref(tables_revision_).store(current);
    }
  }
  return tables_;
}

int64_t SamplerImpl::whole_revision() const {
  int64_t sum = revision();
  for (const auto& module : modules(/*include_self=*/false)) {
    const auto* sampler = module->as<SamplerImpl>();
    sum += sampler == nullptr ? 0 : sampler->revision();
  }
  return sum;
}

std::vector<Tensor> SamplerImpl::tabulated(Tabulation which, at::Device device) const {
  constexpr std::array kMakers{ops::tiling_tables, ops::covering_tables, ops::starved_classes};
  device = home_of(device);
  const int64_t current = whole_revision();
  const std::scoped_lock lock(deriving);
  auto& [made_at, tables] = tabulated_[which];
  if (tables.empty() || made_at != current || tables.front().device() != device) {
    const c10::InferenceMode usable_in_training(false);
    tables = kMakers[which](log_prob(at::arange(num_classes_, at::device(device).dtype(at::kLong))).detach());
    made_at = current;
  }
  return tables;
}

void SamplerImpl::forget_tabulated() {
  const std::scoped_lock lock(deriving);
  tabulated_.clear();
}

void SamplerImpl::load(torch::serialize::InputArchive& archive) {
  const nn::LoadGuard guard(*this, archive);
  set_state(saved_state(*this, archive));
  without_state([&] { Module::load(archive); });
}

void SamplerImpl::to(torch::Device device, torch::Dtype dtype, bool non_blocking) {
  device = home_of(device);
  replace_tensors([&](const Tensor& tensor) { return tensor.to(device); });
  without_state([&] { Module::to(device, dtype, non_blocking); });
}

void SamplerImpl::to(torch::Dtype dtype, bool non_blocking) {
  without_state([&] { Module::to(dtype, non_blocking); });
}

void SamplerImpl::to(torch::Device device, bool non_blocking) {
  device = home_of(device);
  replace_tensors([&](const Tensor& tensor) { return tensor.to(device); });
  without_state([&] { Module::to(device, non_blocking); });
}

void SamplerImpl::replace_tensors(const std::function<Tensor(const Tensor&)>& replace) {
  // A copy starts its version anew, but the revision stays.
  const int64_t before = revision();
  for (auto& [key, tensor] : state_) {
    tensor = replace(tensor);
  }
  std::ranges::transform(tables_, tables_.begin(), replace);
  replaced_ += before - revision();
  list_as_buffers(state_);
}

void SamplerImpl::detach_copy(const std::optional<torch::Device>& device) {
  const std::optional<torch::Device> home = device.has_value() ? std::optional(home_of(*device)) : device;
  replace_tensors([&](const Tensor& tensor) { return tensor.to(home.value_or(tensor.device())).clone(); });
  for (const auto& child : named_children()) {
    replace_module(child.key(), child.value()->clone(home));
  }
  nn::detach_parameters(parameters_, home);
  record_ = {};
}

void SamplerImpl::pretty_print(std::ostream& stream) const {
  stream << "sampled::" << name() << "(num_classes=" << num_classes_ << ")";
}

namespace nn {

void detach_parameters(torch::OrderedDict<std::string, Tensor>& parameters,
                       const std::optional<torch::Device>& device) {
  for (auto& parameter : parameters) {
    const Tensor old = parameter.value();
    if (old.defined()) {
      parameter.value() =
          old.detach().to(device.value_or(old.device())).clone().requires_grad_(old.requires_grad());
    }
  }
}

LoadGuard::LoadGuard(const torch::nn::Module& module, torch::serialize::InputArchive& archive) {
  if (depth_ == 0) {
    require_fit(module, archive, module.name());
  }
  ++depth_;
}

Tensor Request::context_rows() const {
  return proposals::context_rows(ops::if_defined(options().context()), c10::fromIntArrayRefSlow(leading()));
}

at::IntArrayRef Request::leading() const {
  const bool several = request_.options.multi_target();
  TORCH_CHECK(!several || request_.target.dim() >= 1, "multi_target needs a target of shape [..., T].");
  return request_.target.sizes().slice(0, request_.target.dim() - (several ? 1 : 0));
}

Tensor Request::target_rows() const {
  return request_.target.reshape({rows(), request_.options.multi_target() ? request_.target.size(-1) : 1});
}

Tensor Request::uniform(const Tensor& like) const {
  return ops::sample_unit_interval(like, request_.options.stream(), request_.options.generator());
}

Candidates Request::candidates(const Tensor& samples, const LogProb& log_q, bool unique) const {
  const Tensor targets = target_rows();
  const Tensor ignored = targets == request_.options.ignore_index();
  const Tensor target_log_q = log_q(targets.masked_fill(ignored, 0)).masked_fill(ignored, 0);
  return {samples, log_q(samples.clamp_min(0)).masked_fill(samples < 0, 0),
          target_log_q.reshape(request_.target.sizes()), unique};
}

}  // namespace nn
}  // namespace sampled
