#include <sampled/optim.h>
#include <torch/optim/adagrad.h>
#include <torch/optim/adamw.h>
#include <torch/utils.h>

#include <unordered_set>

#include "nn/support.h"
#include "ops/huge_pages.h"
#include "ops/optim/deferral.h"
#include "ops/optim/updates.h"

namespace sampled::optim {
namespace {

using at::Tensor;
using torch::optim::Optimizer;
using torch::serialize::InputArchive;
using torch::serialize::OutputArchive;

/// A step count and tensors, under the names that they have in Python.
struct LazyState : torch::optim::OptimizerCloneableParamState<LazyState> {
  int64_t step = 0;
  std::map<std::string, Tensor> tensors;

  void serialize(OutputArchive& archive) const override {
    archive.write("step", c10::IValue(step));
    for (const auto& [name, tensor] : tensors) {
      archive.write(name, c10::IValue(tensor));
    }
  }

  void serialize(InputArchive& archive) override {
    for (const std::string& name : archive.keys()) {
      c10::IValue value;
      archive.read(name, value);
      if (name == "step") {
        step = value.toInt();
      } else if (value.isTensor()) {
        tensors[name] = value.toTensor();
      }
    }
  }
};

at::ScalarType state_dtype(const Tensor& param) {
  return at::promote_types(param.scalar_type(), at::kFloat);
}

/// The state tensor `name` on the parameter's device. At the first step it has `shape` and is filled with
/// `first`.
const Tensor& state_tensor(LazyState& state, const char* name, const Tensor& param, at::IntArrayRef shape,
                           double first) {
  Tensor& tensor = state.tensors[name];
  tensor = tensor.defined() ? tensor.to(param.device(), state_dtype(param))
                            : ops::with_huge_pages(param.new_empty(shape, state_dtype(param))).fill_(first);
  return tensor;
}

/// Calls visit(name, value) for each option.
template <typename Options, typename Visit>
void for_each_option(Options& options, const Visit& visit) {
  visit("lr", options.lr());
  visit("eps", options.eps());
  visit("weight_decay", options.weight_decay());
  if constexpr (std::is_same_v<std::remove_const_t<Options>, LazyAdamOptions>) {
    visit("beta1", std::get<0>(options.betas()));
    visit("beta2", std::get<1>(options.betas()));
  } else {
    visit("lr_decay", options.lr_decay());
    visit("initial_accumulator_value", options.initial_accumulator_value());
    visit("rowwise", options.rowwise());
  }
}

template <typename Options>
void write_options(const Options& options, OutputArchive& archive) {
  for_each_option(options, [&](const char* name, auto value) { archive.write(name, c10::IValue(value)); });
}

template <typename Options>
void read_options(Options& options, InputArchive& archive) {
  for_each_option(options, [&]<typename T>(const char* name, T& value) {
    c10::IValue saved;
    archive.read(name, saved);
    value = saved.to<T>();
  });
}

template <typename Options>
void check_groups(const char* optimizer, const Optimizer& base) {
  for (const auto& group : base.param_groups()) {
    const auto* options = dynamic_cast<const Options*>(&group.options());
    require(optimizer, options != nullptr, "a group's options", c10::str(optimizer, "Options"),
            "of another type");
    for_each_option(*options, [&](const char* name, double value) {
      const bool beta = std::string_view(name).starts_with("beta");
      require(optimizer, value >= 0 && value < (beta ? 1 : INFINITY), name,
              beta ? "in [0, 1)" : "finite and at least 0", value);
    });
  }
}

/// Calls update(param, state, step, options) once for each parameter that has a gradient.
template <typename Options, typename Update>
Tensor step_each(const char* name, Optimizer& optimizer, const Optimizer::LossClosure& closure,
                 const Update& update) {
  check_groups<Options>(name, optimizer);
  Tensor loss;
  if (closure) {
    const at::AutoGradMode enabled(true);
    loss = closure();
  }
  const torch::NoGradGuard guard;
  for (const auto& group : optimizer.param_groups()) {
    std::ranges::for_each(group.params(), ops::check_deferred_gradient);
  }
  std::unordered_set<void*> stepped;
  for (const auto& group : optimizer.param_groups()) {
    for (const Tensor& param : group.params()) {
      if (!param.grad().defined() || !stepped.insert(param.unsafeGetTensorImpl()).second) {
        continue;
      }
      auto& entry = optimizer.state()[param.unsafeGetTensorImpl()];
      if (entry == nullptr) {
        entry = std::make_unique<LazyState>();
      }
      auto& state = dynamic_cast<LazyState&>(*entry);
      update(param, state, state.step + 1, dynamic_cast<const Options&>(group.options()));
      ++state.step;
    }
  }
  return loss;
}

std::vector<Tensor> deferrals_of(const Optimizer& optimizer) {
  std::vector<Tensor> deferrals;
  for (const auto& group : optimizer.param_groups()) {
    std::ranges::transform(group.params(), std::back_inserter(deferrals), ops::defer_gradients);
  }
  return deferrals;
}

// LibTorch's own format names state by address, and loses that of a parameter that is listed twice. This one
// goes by position, as Python's does: "group_G" holds the options, "size" and "param_I" for each parameter
// with state.

void save_groups(const Optimizer& optimizer, OutputArchive& archive) {
  archive.write("groups", c10::IValue(std::ssize(optimizer.param_groups())));
  for (size_t g = 0; g < optimizer.param_groups().size(); ++g) {
    const auto& group = optimizer.param_groups()[g];
    OutputArchive saved(archive.compilation_unit());
    group.options().serialize(saved);
    saved.write("size", c10::IValue(std::ssize(group.params())));
    for (size_t i = 0; i < group.params().size(); ++i) {
      if (const auto state = optimizer.state().find(group.params()[i].unsafeGetTensorImpl());
          state != optimizer.state().end()) {
        OutputArchive own(archive.compilation_unit());
        state->second->serialize(own);
        saved.write(c10::str("param_", i), own);
      }
    }
    archive.write(c10::str("group_", g), saved);
  }
}

template <typename States, typename Options>
void replace_state(Optimizer& optimizer, States states, const std::vector<Options>& options) {
  optimizer.state() = std::move(states);
  for (size_t g = 0; g < options.size(); ++g) {
    dynamic_cast<Options&>(optimizer.param_groups()[g].options()) = options[g];
  }
}

template <typename Options>
void load_groups(const char* name, Optimizer& optimizer, InputArchive& archive) {
  const auto require_count = [&](InputArchive& from, const char* key, const char* what, int64_t expected) {
    c10::IValue count;
    from.read(key, count);
    require(name, count.toInt() == expected, what, std::to_string(expected), count.toInt());
  };
  auto& groups = optimizer.param_groups();
  require_count(archive, "groups", "the saved number of groups", std::ssize(groups));
  std::vector<Options> options(groups.size());
  std::remove_reference_t<decltype(optimizer.state())> states;
  for (size_t g = 0; g < groups.size(); ++g) {
    InputArchive saved;
    archive.read(c10::str("group_", g), saved);
    require_count(saved, "size", "the saved number of parameters", std::ssize(groups[g].params()));
    options[g].serialize(saved);
    for (size_t i = 0; i < groups[g].params().size(); ++i) {
      if (InputArchive own; saved.try_read(c10::str("param_", i), own)) {
        (states[groups[g].params()[i].unsafeGetTensorImpl()] = std::make_unique<LazyState>())->serialize(own);
      }
    }
  }
  replace_state(optimizer, std::move(states), options);
}

/// Takes over the state and the options that LibTorch's optimizer `Theirs` saved. convert(their options,
/// ours) and tensors(their state, ours) give ours.
template <typename Theirs, typename TheirOptions, typename TheirState, typename Options, typename Convert,
          typename Tensors>
void load_foreign(const char* name, Optimizer& optimizer, InputArchive& archive, const Convert& convert,
                  const Tensors& tensors) {
  std::vector<torch::optim::OptimizerParamGroup> groups;
  for (const auto& group : optimizer.param_groups()) {
    groups.emplace_back(group.params());
  }
  Theirs theirs(groups);
  theirs.load(archive);
  std::vector<Options> options;
  std::remove_reference_t<decltype(optimizer.state())> states;
  for (size_t g = 0; g < groups.size(); ++g) {
    options.push_back(convert(dynamic_cast<const TheirOptions&>(theirs.param_groups()[g].options()),
                              dynamic_cast<const Options&>(optimizer.param_groups()[g].options())));
    for (const Tensor& param : groups[g].params()) {
      if (const auto found = theirs.state().find(param.unsafeGetTensorImpl());
          found != theirs.state().end()) {
        const auto& saved = dynamic_cast<const TheirState&>(*found->second);
        auto state = std::make_unique<LazyState>();
        state->step = saved.step();
        state->tensors = tensors(saved, options.back());
        for (const auto& [key, tensor] : state->tensors) {
          require(name, tensor.defined(), key, "in the saved state", "missing");
        }
        states[found->first] = std::move(state);
      }
    }
  }
  replace_state(optimizer, std::move(states), options);
}

bool is_foreign(InputArchive& archive) {
  c10::IValue version;
  return archive.try_read("pytorch_version", version);
}

}  // namespace

void LazyAdamOptions::serialize(InputArchive& archive) {
  read_options(*this, archive);
}

void LazyAdamOptions::serialize(OutputArchive& archive) const {
  write_options(*this, archive);
}

LazyAdam::LazyAdam(const std::vector<torch::optim::OptimizerParamGroup>& groups,
                   const LazyAdamOptions& defaults)
    : Optimizer(groups, std::make_unique<LazyAdamOptions>(defaults)) {
  check_groups<LazyAdamOptions>("LazyAdam", *this);
}

LazyAdam::LazyAdam(std::vector<Tensor> params, const LazyAdamOptions& defaults)
    : LazyAdam({torch::optim::OptimizerParamGroup(std::move(params))}, defaults) {}

Tensor LazyAdam::step(LossClosure closure) {
  return step_each<LazyAdamOptions>(
      "LazyAdam", *this, closure,
      [](const Tensor& param, LazyState& state, int64_t step, const LazyAdamOptions& options) {
        ops::lazy_adam_step(param, param.grad(), state_tensor(state, "exp_avg", param, param.sizes(), 0),
                            state_tensor(state, "exp_avg_sq", param, param.sizes(), 0), step, options.lr(),
                            std::get<0>(options.betas()), std::get<1>(options.betas()), options.eps(),
                            options.weight_decay());
      });
}

void LazyAdam::defer_gradients() {
  deferrals_ = deferrals_of(*this);
}

void LazyAdam::save(OutputArchive& archive) const {
  save_groups(*this, archive);
}

void LazyAdam::load(InputArchive& archive) {
  if (!is_foreign(archive)) {
    load_groups<LazyAdamOptions>("LazyAdam", *this, archive);
    return;
  }
  using torch::optim::AdamW, torch::optim::AdamWOptions, torch::optim::AdamWParamState;
  load_foreign<AdamW, AdamWOptions, AdamWParamState, LazyAdamOptions>(
      "LazyAdam", *this, archive,
      [](const AdamWOptions& saved, const LazyAdamOptions& /*own*/) {
        require("LazyAdam", !saved.amsgrad(), "the saved amsgrad", "false", "true");
        return LazyAdamOptions(saved.lr())
            .betas(saved.betas())
            .eps(saved.eps())
            .weight_decay(saved.weight_decay());
      },
      [](const AdamWParamState& saved, const LazyAdamOptions& /*own*/) {
        return std::map<std::string, Tensor>{{"exp_avg", saved.exp_avg()},
                                             {"exp_avg_sq", saved.exp_avg_sq()}};
      });
}

void LazyAdagradOptions::serialize(InputArchive& archive) {
  read_options(*this, archive);
}

void LazyAdagradOptions::serialize(OutputArchive& archive) const {
  write_options(*this, archive);
}

LazyAdagrad::LazyAdagrad(const std::vector<torch::optim::OptimizerParamGroup>& groups,
                         const LazyAdagradOptions& defaults)
    : Optimizer(groups, std::make_unique<LazyAdagradOptions>(defaults)) {
  check_groups<LazyAdagradOptions>("LazyAdagrad", *this);
}

LazyAdagrad::LazyAdagrad(std::vector<Tensor> params, const LazyAdagradOptions& defaults)
    : LazyAdagrad({torch::optim::OptimizerParamGroup(std::move(params))}, defaults) {}

Tensor LazyAdagrad::step(LossClosure closure) {
  return step_each<LazyAdagradOptions>(
      "LazyAdagrad", *this, closure,
      [](const Tensor& param, LazyState& state, int64_t step, const LazyAdagradOptions& options) {
        const at::IntArrayRef shape =
            options.rowwise() && param.dim() > 0 ? param.sizes().slice(0, 1) : param.sizes();
        const double lr = options.lr() / (1 + static_cast<double>(step - 1) * options.lr_decay());
        ops::lazy_adagrad_step(param, param.grad(),
                               state_tensor(state, "sum", param, shape, options.initial_accumulator_value()),
                               step, lr, options.eps(), options.weight_decay(), options.rowwise());
      });
}

void LazyAdagrad::defer_gradients() {
  deferrals_ = deferrals_of(*this);
}

void LazyAdagrad::save(OutputArchive& archive) const {
  save_groups(*this, archive);
}

void LazyAdagrad::load(InputArchive& archive) {
  if (!is_foreign(archive)) {
    load_groups<LazyAdagradOptions>("LazyAdagrad", *this, archive);
    return;
  }
  using torch::optim::Adagrad, torch::optim::AdagradOptions, torch::optim::AdagradParamState;
  load_foreign<Adagrad, AdagradOptions, AdagradParamState, LazyAdagradOptions>(
      "LazyAdagrad", *this, archive,
      [](const AdagradOptions& saved, LazyAdagradOptions own) {
        return own.lr(saved.lr())
            .lr_decay(saved.lr_decay())
            .weight_decay(saved.weight_decay())
            .initial_accumulator_value(saved.initial_accumulator_value())
            .eps(saved.eps());
      },
      [](const AdagradParamState& saved, const LazyAdagradOptions& own) {
        const Tensor& sum = saved.sum();
        return std::map<std::string, Tensor>{
            {"sum", own.rowwise() && sum.dim() > 1 ? sum.flatten(1).mean(1) : sum}};
      });
}

}  // namespace sampled::optim
