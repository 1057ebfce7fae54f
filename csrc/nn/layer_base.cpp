// What the four layers share.
#include <sampled/exact.h>
#include <sampled/layers.h>
#include <sampled/losses.h>
#include <torch/serialize/archive.h>

#include "core/tensor_math.h"
#include "nn/support.h"
#include "ops/arguments.h"
#include "ops/huge_pages.h"

namespace sampled {

using at::Tensor;

namespace {

/// Leaves the generator alone, so that one seed gives the same layer as in Python. Not every version of
/// Embedding registers a weight that it is given.
torch::nn::Embedding embedding_of(const Tensor& values, bool sparse) {
  torch::nn::Embedding table(
      torch::nn::EmbeddingOptions(values.size(0), values.size(1)).sparse(sparse)._weight(values));
  table->options._weight({});
  if (table->parameters().empty()) {
    table->register_parameter("weight", values);
  }
  return table;
}

void require_temperature(const std::string& layer, double temperature) {
  require(layer, temperature > 0 && std::isfinite(temperature), "temperature", "finite and above 0",
          temperature);
}

void require_groups(const std::string& layer, const detail::LayerSettings& settings, const Sampler& sampler) {
  const std::optional<int64_t> size = settings.group_size;
  require(layer, size == 1 || !sampler->conditional(), "group_size", "1 for a conditional sampler",
          size.has_value() ? std::to_string(*size) : "nullopt");
}

/// Gives a parameter the rows of `fresh` past its own, and loses those that `fresh` lacks.
void resize_rows(const Tensor& parameter, const Tensor& fresh) {
  const int64_t kept = std::min(parameter.size(0), fresh.size(0));
  const Tensor values = at::cat({parameter.slice(0, 0, kept), fresh.slice(0, kept).to(parameter.options())});
  // A graph that is still alive remembers the old shape, unless the dtype changes on the way.
  parameter.set_data(values.new_empty({0}, at::kComplexFloat));
  parameter.set_data(values);
  parameter.mutable_grad().reset();
}

}  // namespace

SampledLossImpl::SampledLossImpl(std::string name, detail::LayerSettings settings,
                                 detail::OpSettings op_settings, bool unique)
    : Module(std::move(name)),
      settings_(std::move(settings)),
      op_settings_(std::move(op_settings)),
      unique_(unique),
      table_(settings_.embedding) {
  const std::string& layer = this->name();
  const int64_t group_size = settings_.group_size.value_or(INT64_MAX);
  require(layer, settings_.in_features >= 1, "in_features", "at least 1", settings_.in_features);
  require(layer, settings_.num_samples >= 1, "num_samples", "at least 1", settings_.num_samples);
  require(layer, group_size >= 1, "group_size", "nullopt or at least 1", group_size);
  require_groups(layer, settings_, sampler());
  require_temperature(layer, settings_.temperature);
  ops::check_settings(layer, op_settings_);
  const bool shares_linear = !settings_.linear.is_empty();
  require(layer, !shares_linear || table_.is_empty(), "embedding", "unset beside a Linear", "set");
  op_settings_.reduction = settings_.reduction;
  op_settings_.ignore_index = settings_.ignore_index;
  op_settings_.cosine = settings_.cosine;
  op_settings_.sparse = settings_.sparse.value_or(!table_.is_empty() && table_->options.sparse());

  const std::array shape{sampler()->num_classes(), settings_.in_features};
  at::TensorOptions factory = tied() == nullptr ? at::TensorOptions() : weight().options();
  factory = factory.device(settings_.device.value_or(factory.device()));
  factory = settings_.dtype.has_value() ? factory.dtype(settings_.dtype) : factory;
  if (tied() == nullptr) {
    table_ = embedding_of(ops::with_huge_pages(at::empty(shape, factory)), op_settings_.sparse);
  }
  require(layer, weight().sizes() == at::IntArrayRef(shape), "the shape of embedding", at::IntArrayRef(shape),
          weight().sizes());
  require(layer, shares_linear || !table_->options.max_norm().has_value(), "embedding's max_norm", "nullopt",
          "set");
  register_module("embedding", shares_linear ? tied() : table_.ptr());
  if (settings_.bias && !shares_linear) {
    biases_ = register_module("bias_embedding",
                              embedding_of(at::empty({shape[0], 1}, factory), op_settings_.sparse));
  }
  if (settings_.learn_temperature) {
    register_parameter("log_temperature", at::empty({}, factory));
  }
  register_module("sampler", settings_.sampler.ptr())->to(factory.device());
}

void SampledLossImpl::start() {
  check_sampler(sampler());
  reset();
}

void SampledLossImpl::check_sampler(const Sampler& sampler) const {
  require(name(), !sampler->in_batch(), "sampler",
          "one that does not put a row's own target among its samples (only SampledSoftmaxLoss corrects for "
          "that)",
          sampler->name());
}

void SampledLossImpl::reset_parameters() {
  const torch::NoGradGuard guard;
  if (tied() == nullptr) {
    weight().normal_(0, 0.1 / std::sqrt(settings_.in_features));
  }
  if (!biases_.is_empty()) {
    bias().select(1, 0).copy_(initial_bias());
  }
  set_temperature(settings_.temperature);
}

void SampledLossImpl::set_temperature(double temperature) {
  require_temperature(name(), temperature);
  settings_.temperature = temperature;
  if (settings_.learn_temperature) {
    parameters_["log_temperature"].detach().fill_(std::log(temperature));
  }
}

void SampledLossImpl::resize(const Sampler& sampler) {
  require_groups(name(), settings_, sampler);
  check_sampler(sampler);
  const torch::NoGradGuard guard;
  const int64_t size = sampler->num_classes();
  settings_.sampler = replace_module("sampler", sampler.ptr());
  settings_.sampler->to(weight().device());
  const auto mean_rows = [&](const Tensor& rows) {
    return rows.mean(0, /*keepdim=*/true).repeat_interleave(size, 0);
  };
  if (weight().size(0) != size) {
    resize_rows(weight(), tied() != nullptr ? mean_rows(weight())
                                            : weight()
                                                  .new_empty({size, settings_.in_features})
                                                  .normal_(0, 0.1 / std::sqrt(settings_.in_features)));
  }
  if (bias().defined() && bias().size(0) != size) {
    resize_rows(bias(), biases_.is_empty() ? mean_rows(bias()) : initial_bias().expand({size}).unsqueeze(1));
  }
  for (torch::nn::Embedding table : {table_, biases_}) {
    if (!table.is_empty()) {
      table->options.num_embeddings(size);
    }
  }
  if (!settings_.linear.is_empty()) {
    settings_.linear->options.out_features(size);
  }
  if (Tensor& weights = op_settings_.class_weight; weights.defined()) {
    weights = at::constant_pad_nd(weights, {0, size - weights.size(0)}, 1);
  }
}

std::shared_ptr<torch::nn::Module> SampledLossImpl::tied() const {
  if (!settings_.linear.is_empty()) {
    return settings_.linear.ptr();
  }
  return settings_.embedding.is_empty() ? nullptr : settings_.embedding.ptr();
}

Tensor& SampledLossImpl::weight() const {
  return settings_.linear.is_empty() ? table_.ptr()->weight : settings_.linear.ptr()->weight;
}

Tensor SampledLossImpl::bias() const {
  if (!settings_.linear.is_empty()) {
    return settings_.linear->bias;
  }
  return biases_.is_empty() ? Tensor() : biases_->weight;
}

Tensor SampledLossImpl::temperature() const {
  if (settings_.learn_temperature) {
    return parameters_["log_temperature"].exp();
  }
  return settings_.temperature == 1 ? Tensor() : nn::number(settings_.temperature);
}

Tensor SampledLossImpl::forward(const Tensor& input, const Tensor& target, const ForwardOptions& options) {
  require(name(), weighs_targets() || !options.target_weight().defined(), "target_weight",
          "undefined, since only the softmax layers take it", "given");
  if (!is_training()) {
    return full_cross_entropy(input, weight(), model_bias(), modelled(target),
                              op_options<FullCrossEntropyFuncOptions>(options));
  }
  const std::optional<Candidates>& candidates = options.candidates();
  return candidates.has_value() ? loss(input, target, *candidates, options)
                                : drawn_loss(input, target, options);
}

int64_t SampledLossImpl::count_groups(const Tensor& input) const {
  require(name(), input.defined() && input.dim() >= 1, "input", "[..., D]", "a scalar or undefined");
  const int64_t rows = c10::multiply_integers(input.sizes().slice(0, input.dim() - 1));
  return settings_.group_size.has_value() && rows > 0 ? (rows - 1) / *settings_.group_size + 1 : 1;
}

Candidates SampledLossImpl::draw(const Tensor& input, const Tensor& target,
                                 const ForwardOptions& options) const {
  const int64_t groups = count_groups(input);
  return sampler()->forward(target, settings_.num_samples,
                            SamplingOptions()
                                .groups(groups)
                                .unique(unique_)
                                .multi_target(target.dim() == input.dim())
                                .ignore_index(settings_.ignore_index)
                                .context(options.context())
                                .generator(options.generator()));
}

Tensor SampledLossImpl::drawn_loss(const Tensor& input, const Tensor& target,
                                   const ForwardOptions& options) const {
  return loss(input, target, draw(input, target, options), options);
}

Tensor SampledLossImpl::log_prob(const Tensor& input) const {
  const auto prepared = [&](const Tensor& given) {
    const Tensor rows = given.to(at::promote_types(weight().scalar_type(), at::kFloat));
    if (!settings_.cosine) {
      return Tensor(rows);
    }
    const Tensor norms = at::linalg_vector_norm(rows, 2, -1, /*keepdim=*/true);
    return rows.where(norms > kSmallestNorm, rows.detach()) / norms.clamp_min(kSmallestNorm);
  };
  Tensor scores = at::linear(prepared(input), prepared(weight()));
  if (const Tensor divisor = temperature(); divisor.defined()) {
    scores = scores / divisor;
  }
  const Tensor offsets = model_bias();
  scores = offsets.defined() ? scores + offsets.flatten() : scores;
  return (op_settings_.softcap.has_value() ? soft_capped(scores, *op_settings_.softcap).value : scores)
      .log_softmax(-1);
}

std::tuple<Tensor, Tensor> SampledLossImpl::topk(const Tensor& input, int64_t k,
                                                 const Tensor& exclude) const {
  return sampled::topk(input, weight(), model_bias(), k,
                       op_options<TopkFuncOptions>(ForwardOptions().exclude(exclude)).log_softmax(true));
}

Tensor SampledLossImpl::target_rank(const Tensor& input, const Tensor& target, const Tensor& exclude,
                                    const std::string& ties, std::optional<bool> keep_targets) const {
  return sampled::target_rank(input, weight(), model_bias(), target,
                              op_options<TargetRankFuncOptions>(ForwardOptions().exclude(exclude))
                                  .ignore_index(settings_.ignore_index)
                                  .ties(ties)
                                  .keep_targets(keep_targets));
}

void SampledLossImpl::update_sampler(const Tensor& input, const Tensor& target,
                                     const ForwardOptions& options) {
  const torch::NoGradGuard guard;
  UpdateRequest request{
      .target = target, .context = options.context(), .ignore_index = settings_.ignore_index};
  if (const auto& given = options.candidates(); given.has_value() || sampler()->needs_weights()) {
    request.candidates = given.has_value() ? *given : draw(input, target, options);
    request.weights =
        importance_weights(input, weight(), model_bias(), request.candidates.samples,
                           request.candidates.sample_log_q, op_options<SampleDiagnosticsFuncOptions>({}));
  }
  sampler()->update(request);
}

torch::nn::Linear SampledLossImpl::to_linear() const {
  require(name(), !settings_.cosine, "cosine", "false to convert to a Linear", "true");
  require(name(), !op_settings_.softcap.has_value(), "softcap", "nullopt to convert to a Linear", "set");
  const torch::NoGradGuard guard;
  const Tensor offsets = model_bias();
  torch::nn::Linear linear(
      torch::nn::LinearOptions(weight().size(1), weight().size(0)).bias(offsets.defined()));
  linear->to(weight().device(), weight().scalar_type());
  linear->weight.copy_(temperature().defined() ? weight() / temperature() : weight());
  if (offsets.defined()) {
    linear->bias.copy_(offsets.flatten());
  }
  return linear;
}

void SampledLossImpl::load_linear(const torch::nn::Linear& linear) {
  require(name(), !settings_.cosine, "cosine", "false to start from a Linear", "true");
  require(name(), linear->weight.sizes() == weight().sizes(), "the shape of the Linear's weight",
          c10::str(weight().sizes()), linear->weight.sizes());
  const torch::NoGradGuard guard;
  const Tensor offsets = own_bias(linear->bias);
  require(name(), bias().defined() || !offsets.defined(), "bias", "true to hold this Linear's model",
          "false");
  weight().copy_(temperature().defined() ? linear->weight * temperature() : linear->weight);
  if (bias().defined()) {
    bias().view(-1).copy_(offsets.defined() ? offsets : nn::number(0));
  }
}

Tensor SampledLossImpl::log_q() const {
  return sampler()->log_prob(at::arange(weight().size(0), weight().options().dtype(at::kLong)));
}

Tensor SampledLossImpl::floored_log_q() const {
  return log_q().clamp_min(std::log(1e-6 / static_cast<double>(weight().size(0))));
}

Tensor SampledLossImpl::initial_bias() const {
  return floored_log_q();
}

Tensor SampledLossImpl::model_bias() const {
  return bias();
}

Tensor SampledLossImpl::own_bias(const Tensor& model_bias) const {
  return model_bias;
}

Tensor SampledLossImpl::modelled(const Tensor& target) const {
  return target;
}

void SampledLossImpl::detach_copy(const std::optional<torch::Device>& device) {
  // Embedding's own clone would draw a table only to overwrite it.
  const auto copy_of = [&](const torch::nn::Embedding& original) {
    const Tensor& values = original->weight;
    torch::nn::Embedding copy =
        embedding_of(values.detach().to(device.value_or(values.device())).clone(), op_settings_.sparse);
    copy->options = torch::nn::EmbeddingOptions(original->options)._weight({});
    copy->weight.set_requires_grad(values.requires_grad());
    return copy;
  };
  if (settings_.linear.is_empty()) {
    table_ = replace_module("embedding", copy_of(table_));
  } else {
    settings_.linear = replace_module(
        "embedding", std::dynamic_pointer_cast<torch::nn::LinearImpl>(settings_.linear->clone(device)));
  }
  if (!biases_.is_empty()) {
    biases_ = replace_module("bias_embedding", copy_of(biases_));
  }
  if (!settings_.embedding.is_empty()) {
    settings_.embedding = table_;
  }
  settings_.sampler =
      replace_module("sampler", std::dynamic_pointer_cast<SamplerImpl>(sampler()->clone(device)));
  nn::detach_parameters(parameters_, device);
}

void SampledLossImpl::retie(const std::shared_ptr<Module>& module) {
  for (const auto& parameter : tied()->named_parameters()) {
    module->named_parameters()[parameter.key()].set_data(parameter->detach());
  }
  if (settings_.linear.is_empty()) {
    settings_.embedding = table_ =
        replace_module("embedding", std::dynamic_pointer_cast<torch::nn::EmbeddingImpl>(module));
  } else {
    settings_.linear = replace_module("embedding", std::dynamic_pointer_cast<torch::nn::LinearImpl>(module));
  }
}

void SampledLossImpl::load(torch::serialize::InputArchive& archive) {
  // A model loads its embedding before the layer that is tied to it, and LibTorch resizes what it loads.
  const std::array shape{sampler()->num_classes(), settings_.in_features};
  require(name(), weight().sizes() == at::IntArrayRef(shape), "the shape of the saved embedding",
          c10::str(at::IntArrayRef(shape)), weight().sizes());
  const nn::LoadGuard guard(*this, archive);
  Module::load(archive);
}

void SampledLossImpl::pretty_print(std::ostream& stream) const {
  stream << "sampled::" << name() << "(in_features=" << settings_.in_features
         << ", num_samples=" << settings_.num_samples << ", group_size="
         << (settings_.group_size.has_value() ? std::to_string(*settings_.group_size) : "nullopt")
         << ", sparse=" << (op_settings_.sparse ? "true" : "false") << ")";
}

}  // namespace sampled
