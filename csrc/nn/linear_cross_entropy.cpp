#include <sampled/linear_cross_entropy.h>
#include <torch/utils.h>

#include "core/checks.h"
#include "ops/routed/state.h"

namespace sampled {
namespace {

constexpr const char* kLossName = "LinearCrossEntropyLoss";

std::string state_key(size_t index) {
  return "_state" + std::to_string(index);
}

}  // namespace

LinearCrossEntropyLossImpl::LinearCrossEntropyLossImpl(LinearCrossEntropyLossOptions given)
    : options(std::move(given)), linear(options.borrowed_) {
  require(kLossName, options.in_features() >= 1, "in_features", "at least 1", options.in_features());
  require(kLossName, options.num_classes() >= 1, "num_classes", "at least 1", options.num_classes());
  if (linear.is_empty()) {
    const auto own =
        torch::nn::LinearOptions(options.in_features(), options.num_classes()).bias(options.bias());
    linear = register_module("linear", torch::nn::Linear(own));
  }
  if (options.weight().defined()) {
    weight = register_buffer("weight", options.weight().detach().clone());
  }

  // An empty batch finds now what the first step would refuse.
  const torch::NoGradGuard guard;
  const at::Tensor table = at::zeros({1, 1}).expand({options.num_classes(), 1});
  linear_cross_entropy(
      at::zeros({0, 1}), table, {}, at::zeros({0}, at::kLong), {},
      LinearCrossEntropyFuncOptions(options.settings())
          .class_weight(weight.defined() ? at::ones(weight.sizes(), weight.dtype()) : weight));
}

at::Tensor LinearCrossEntropyLossImpl::forward(const at::Tensor& input, const at::Tensor& target) {
  const at::Tensor& table = linear->weight;
  const bool trains = is_training() && linear->is_training();
  if (const std::tuple fit(table.size(0), table.size(1), table.device()); trains && state_fits_ != fit) {
    state_ = linear_cross_entropy_state(table, state_);
    state_fits_ = fit;
  }
  return linear_cross_entropy(input, table, linear->bias, target, trains ? state_ : at::TensorList(),
                              LinearCrossEntropyFuncOptions(options.settings())
                                  .class_weight(weight.defined() ? weight.to(table.device()) : weight));
}

double LinearCrossEntropyLossImpl::share() const {
  return std::get<0>(ops::RoutingState::report(state_));
}

double LinearCrossEntropyLossImpl::noise() const {
  return std::get<1>(ops::RoutingState::report(state_));
}

void LinearCrossEntropyLossImpl::pretty_print(std::ostream& stream) const {
  stream << "sampled::LinearCrossEntropyLoss(in_features=" << linear->weight.size(1)
         << ", num_classes=" << linear->weight.size(0)
         << ", bias=" << (linear->bias.defined() ? "true" : "false");
  const detail::LinearCrossEntropySettings usual;
  const auto show = [&](const char* name, const auto& value, const auto& otherwise) {
    if (value != otherwise) {
      stream << ", " << name << "=" << value;
    }
  };
  show("reduction", torch::enumtype::get_enum_name(options.reduction()), "kMean");
  show("ignore_index", options.ignore_index(), usual.ignore_index);
  show("label_smoothing", options.label_smoothing(), usual.label_smoothing);
  show("temperature", options.temperature(), usual.temperature);
  show("softcap", options.softcap().value_or(0), 0);
  show("z_loss", options.z_loss(), usual.z_loss);
  show("num_samples", options.num_samples().value_or(0), 0);
  stream << ")";
}

void LinearCrossEntropyLossImpl::save(torch::serialize::OutputArchive& archive) const {
  Module::save(archive);
  for (size_t i = 0; i < state_.size(); ++i) {
    archive.write(state_key(i), state_[i], /*is_buffer=*/true);
  }
}

void LinearCrossEntropyLossImpl::load(torch::serialize::InputArchive& archive) {
  Module::load(archive);
  state_.clear();
  state_fits_.reset();
  for (at::Tensor tensor; archive.try_read(state_key(state_.size()), tensor, /*is_buffer=*/true);) {
    state_.push_back(std::exchange(tensor, {}));
  }
}

std::shared_ptr<torch::nn::Module> LinearCrossEntropyLossImpl::clone(
    const std::optional<torch::Device>& device) const {
  const at::Tensor weights = weight.defined() ? weight.to(device.value_or(weight.device())) : weight;
  const auto copy =
      std::make_shared<LinearCrossEntropyLossImpl>(LinearCrossEntropyLossOptions(options).weight(weights));
  copy->train(is_training());
  if (options.borrowed_.is_empty()) {
    copy->linear = copy->replace_module(
        "linear", std::dynamic_pointer_cast<torch::nn::LinearImpl>(linear->clone(device)));
  }
  copy->state_ = state_.empty() ? state_ : linear_cross_entropy_state(copy->linear->weight, state_);
  return copy;
}

/// The clone of a model has made this loss anew, so one that borrows has the clone's Linear, and keeps it.
void LinearCrossEntropyLossImpl::clone_(torch::nn::Module& other,
                                        const std::optional<torch::Device>& device) {
  const torch::nn::Linear borrowed = options.borrowed_;
  const torch::nn::Linear own = linear;
  *this = dynamic_cast<LinearCrossEntropyLossImpl&>(*other.clone(device));
  options.borrowed_ = borrowed;
  if (borrowed.is_empty()) {  // The model may have tied something to this one.
    *own.ptr() = *linear;
    replace_module("linear", own);
  }
  linear = own;
}

}  // namespace sampled
