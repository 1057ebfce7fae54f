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

/// Leaves the generator alone too: a Linear without rows draws nothing.
torch::nn::Linear linear_of(const Tensor& weight, const Tensor& bias) {
  torch::nn::Linear linear(torch::nn::LinearOptions(weight.size(1), 0).bias(bias.defined()));
  linear->to(weight.device(), weight.scalar_type());
  linear->options.out_features(weight.size(0));
  linear->weight.set_data(weight);
  if (bias.defined()) {
    linear->bias.set_data(bias);
  }
  return linear;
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
  require(layer, shape[0] == weight().size(0), "the sampler's num_classes",
          c10::str("the table's ", weight().size(0),
                   " rows (give the sampler that many classes: spare rows take a count of 0)"),
          shape[0]);
  require(layer, shape[1] == weight().size(1), "in_features",
          c10::str("the table's ", weight().size(1), " columns"), shape[1]);
  if (Tensor& weights = op_settings_.class_weight; weights.defined()) {
    require(layer, weights.dim() == 1 && weights.size(0) == shape[0], "class_weight",
            c10::str("a tensor [", shape[0], "]"), weights.sizes());
    require(layer, weights.is_floating_point(), "class_weight", "floating", weights.scalar_type());
    weights = weights.detach();
  }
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
  const std::optional<Candidates>& given = options.candidates();
  const auto [result, drawn] = given.has_value()
                                   ? std::pair(loss(input, target, *given, options), *given)
                                   : drawn_loss(input, request(input, target, options), options);
  if (!sampler()->learners().empty()) {
    auto arguments = lesson(input, target, drawn, options);
    if (result.requires_grad()) {
      // An update in the forward pass would learn from held-out data that a program scores in train().
      result.register_hook([learner = sampler().ptr(), pending = std::make_shared<decltype(arguments)>(
                                                           std::move(arguments))](const Tensor& /*grad*/) {
        if (const auto once =
                std::exchange(*pending, nullptr)) {  // A graph that is retained holds the same batch.
          learner->teach(once);
        }
      });
    }
  }
  return result;
}

SampleRequest SampledLossImpl::request(const Tensor& input, const Tensor& target,
                                       const ForwardOptions& options) const {
  require(name(), input.defined() && input.dim() >= 1, "input", "[..., D]", "a scalar or undefined");
  require(name(), target.defined(), "target", "a tensor", "undefined");
  const int64_t rows = c10::multiply_integers(input.sizes().slice(0, input.dim() - 1));
  return {
      target, settings_.num_samples,
      SamplingOptions()
          .groups(settings_.group_size.has_value() && rows > 0 ? (rows - 1) / *settings_.group_size + 1 : 1)
          .unique(unique_)
          .multi_target(target.dim() == input.dim())
          .ignore_index(settings_.ignore_index)
          .stream(settings_.stream)
          .context(options.context())
          .generator(options.generator())};
}

Candidates SampledLossImpl::draw(const SampleRequest& request) const {
  return nn::drawn_at_home(request, [&](const SampleRequest& own) { return sampler()->covering_draw(own); });
}

std::pair<Tensor, Candidates> SampledLossImpl::drawn_loss(const Tensor& input, const SampleRequest& request,
                                                          const ForwardOptions& options) const {
  const Candidates drawn = draw(request);
  return {loss(input, request.target, drawn, options), drawn};
}

std::function<UpdateRequest()> SampledLossImpl::lesson(const Tensor& input, const Tensor& target,
                                                       Candidates drawn,
                                                       const ForwardOptions& options) const {
  UpdateRequest batch{.target = target, .context = options.context(), .ignore_index = settings_.ignore_index};
  if (!sampler()->needs_weights()) {
    return [batch] { return batch; };
  }
  const torch::NoGradGuard guard;
  batch.candidates = drawn.samples.defined() ? std::move(drawn) : draw(request(input, target, options));
  return [batch, rows = input.detach(), table = weight(), offsets = model_bias(),
          scoring = op_options<SampleDiagnosticsFuncOptions>({})] {
    UpdateRequest weighed = batch;
    weighed.weights = importance_weights(rows, table, offsets, batch.candidates, scoring);
    weighed.candidates.samples = at::atleast_2d(batch.candidates.samples);
    return weighed;
  };
}

Tensor SampledLossImpl::padded_with_minus_one(const Tensor& exclude) const {
  const int64_t padding = settings_.ignore_index;
  const bool as_it_is = !exclude.defined() || padding == -100 || (padding >= 0 && padding < weight().size(0));
  return as_it_is ? exclude : exclude.masked_fill(exclude == padding, -1);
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
  if (is_training() && sampler()->admits({.target = target, .ignore_index = settings_.ignore_index})) {
    sampler()->update_admitted(lesson(input, target, options.candidates().value_or(Candidates()), options)());
  }
}

torch::nn::Linear SampledLossImpl::to_linear() const {
  require(name(), !settings_.cosine, "cosine", "false to convert to a Linear", "true");
  require(name(), !op_settings_.softcap.has_value(), "softcap", "nullopt to convert to a Linear", "set");
  const torch::NoGradGuard guard;
  const Tensor offsets = model_bias();
  return linear_of(temperature().defined() ? weight() / temperature() : weight().clone(),
                   offsets.defined() ? offsets.flatten().to(weight().scalar_type()).clone() : offsets);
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
    const auto values_of = [&](const Tensor& values) {
      return values.defined() ? values.detach().to(device.value_or(values.device())).clone() : values;
    };
    torch::nn::Linear copy = linear_of(values_of(weight()), values_of(bias()));
    for (const auto& parameter : settings_.linear->named_parameters()) {
      copy->named_parameters()[parameter.key()].set_requires_grad(parameter->requires_grad());
    }
    settings_.linear = replace_module("embedding", copy);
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
  tie(module);
}

void SampledLossImpl::tie(const std::shared_ptr<Module>& module) {
  require(name(), tied() != nullptr, "the table", "tied already, by the option embedding or a Linear",
          "the layer's own");
  const auto shapes_of = [](const Module& holder) {
    std::string shapes = holder.as<torch::nn::Linear>() != nullptr      ? "Linear"
                         : holder.as<torch::nn::Embedding>() != nullptr ? "Embedding"
                                                                        : holder.name();
    for (const Tensor& parameter : holder.parameters()) {
      shapes += c10::str(" ", parameter.sizes());
    }
    return shapes;
  };
  const std::string found = module == nullptr ? "null" : shapes_of(*module);
  require(name(), found == shapes_of(*tied()), "the module to tie to", shapes_of(*tied()), found);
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

SampledLossImpl::Stated SampledLossImpl::stated() const {
  Stated options;
  const auto state = [&](const char* option, bool differs, const auto& value) {
    if (differs) {
      options[option] = c10::str(value);
    }
  };
  const detail::OpSettings& op = op_settings_;
  state("unique", unique_, "true");
  state("reduction", op.reduction.index() != at::Reduction::Mean,
        op.reduction.index() == at::Reduction::Sum ? "sum" : "none");
  state("ignore_index", op.ignore_index != -100, op.ignore_index);
  state("temperature", settings_.temperature != 1, settings_.temperature);
  state("learn_temperature", settings_.learn_temperature, "true");
  state("cosine", op.cosine, "true");
  state("stream", settings_.stream != default_stream(), settings_.stream);
  state("remove_hits", op.remove_hits.has_value(), nn::printed(op.remove_hits == true));
  state("pos_weight", op.pos_weight != 1, op.pos_weight);
  state("softcap", op.softcap.has_value(), op.softcap.value_or(0));
  state("label_smoothing", op.label_smoothing != 0, op.label_smoothing);
  state("z_loss", op.z_loss != 0, op.z_loss);
  state("class_weight", op.class_weight.defined(), c10::str("[", weight().size(0), "]"));
  return options;
}

void SampledLossImpl::pretty_print(std::ostream& stream) const {
  stream << "sampled::" << name() << "(in_features=" << settings_.in_features
         << ", num_samples=" << settings_.num_samples << ", group_size="
         << (settings_.group_size.has_value() ? std::to_string(*settings_.group_size) : "nullopt")
         << ", sparse=" << nn::printed(op_settings_.sparse);
  for (const auto& [option, value] : stated()) {
    stream << ", " << option << "=" << value;
  }
  stream << ")";
}

}  // namespace sampled
