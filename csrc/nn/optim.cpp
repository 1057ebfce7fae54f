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
using StateTensors = std::map<std::string, Tensor>;

/// A step count and tensors, under the names that they have in Python.
struct LazyState : torch::optim::OptimizerCloneableParamState<LazyState> {
  int64_t step = 0;
  StateTensors tensors;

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

/// All that tells one optimizer from the other. `Theirs` is the optimizer of LibTorch whose files it reads.
template <typename Options>
struct Method;

template <>
struct Method<LazyAdamOptions> {
  static constexpr const char* kName = "LazyAdam";
  using Theirs = torch::optim::AdamW;
  using TheirOptions = torch::optim::AdamWOptions;
  using TheirState = torch::optim::AdamWParamState;

  static void update(const Tensor& param, LazyState& state, const LazyAdamOptions& options) {
    ops::lazy_step(param, param.grad(), state_tensor(state, "exp_avg", param, param.sizes(), 0),
                   state_tensor(state, "exp_avg_sq", param, param.sizes(), 0), state.step + 1, options.lr(),
                   options.eps(), options.weight_decay(), std::get<0>(options.betas()),
                   std::get<1>(options.betas()), /*rowwise=*/false);
  }

  static void adopt(const TheirOptions& saved, LazyAdamOptions& own) {
    require(kName, !saved.amsgrad(), "the saved amsgrad", "false", "true");
    own.betas(saved.betas());
  }

  static StateTensors tensors(const TheirState& saved, const LazyAdamOptions& /*own*/) {
    return {{"exp_avg", saved.exp_avg()}, {"exp_avg_sq", saved.exp_avg_sq()}};
  }
};

template <>
struct Method<LazyAdagradOptions> {
  static constexpr const char* kName = "LazyAdagrad";
  using Theirs = torch::optim::Adagrad;
  using TheirOptions = torch::optim::AdagradOptions;
  using TheirState = torch::optim::AdagradParamState;

  static void update(const Tensor& param, LazyState& state, const LazyAdagradOptions& options) {
    const at::IntArrayRef shape =
        options.rowwise() && param.dim() > 0 ? param.sizes().slice(0, 1) : param.sizes();
    const double lr = options.lr() / (1 + static_cast<double>(state.step) * options.lr_decay());
    ops::lazy_step(
        param, param.grad(), state_tensor(state, "sum", param, shape, options.initial_accumulator_value()),
        std::nullopt, state.step + 1, lr, options.eps(), options.weight_decay(), 0, 0, options.rowwise());
  }

  static void adopt(const TheirOptions& saved, LazyAdagradOptions& own) {
    own.lr_decay(saved.lr_decay()).initial_accumulator_value(saved.initial_accumulator_value());
  }

  static StateTensors tensors(const TheirState& saved, const LazyAdagradOptions& own) {
    const Tensor& sum = saved.sum();
    return {{"sum", own.rowwise() && sum.dim() > 1 ? sum.flatten(1).mean(1) : sum}};
  }
};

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

/// Takes over the state and the options that LibTorch's optimizer saved.
template <typename Options>
void load_foreign(Optimizer& optimizer, InputArchive& archive) {
  using Own = Method<Options>;
  // LibTorch would lose the state of a parameter that is listed twice, so each place gets a tensor of its
  // own.
  std::vector<torch::optim::OptimizerParamGroup> groups;
  for (const auto& group : optimizer.param_groups()) {
    for (Tensor& param : groups.emplace_back(group.params()).params()) {
      param = param.detach();
    }
  }
  typename Own::Theirs theirs(groups);
  theirs.load(archive);
  std::vector<Options> options;
  std::remove_reference_t<decltype(optimizer.state())> states;
  for (size_t g = 0; g < groups.size(); ++g) {
    const auto& group = optimizer.param_groups()[g];
    const auto& given = dynamic_cast<const typename Own::TheirOptions&>(theirs.param_groups()[g].options());
    Options& own = options.emplace_back(dynamic_cast<const Options&>(group.options()));
    Own::adopt(given, own.lr(given.lr()).eps(given.eps()).weight_decay(given.weight_decay()));
    for (size_t i = 0; i < group.params().size(); ++i) {
      if (const auto& found = theirs.state()[groups[g].params()[i].unsafeGetTensorImpl()]) {
        const auto& saved = dynamic_cast<const typename Own::TheirState&>(*found);
        auto state = std::make_unique<LazyState>();
        state->step = saved.step();
        state->tensors = Own::tensors(saved, own);
        for (const auto& [key, tensor] : state->tensors) {
          require(Own::kName, tensor.defined(), key, "in the saved state", "missing");
        }
        states[group.params()[i].unsafeGetTensorImpl()] = std::move(state);
      }
    }
  }
  replace_state(optimizer, std::move(states), options);
}

}  // namespace

void LazyAdamOptions::serialize(InputArchive& archive) {
  read_options(*this, archive);
}

void LazyAdamOptions::serialize(OutputArchive& archive) const {
  write_options(*this, archive);
}

void LazyAdagradOptions::serialize(InputArchive& archive) {
  read_options(*this, archive);
}

void LazyAdagradOptions::serialize(OutputArchive& archive) const {
  write_options(*this, archive);
}

template <typename Options>
LazyOptimizer<Options>::LazyOptimizer(const std::vector<torch::optim::OptimizerParamGroup>& groups,
                                      const Options& defaults)
    : Optimizer(groups, std::make_unique<Options>(defaults)) {
  check_groups<Options>(Method<Options>::kName, *this);
}

template <typename Options>
LazyOptimizer<Options>::LazyOptimizer(std::vector<Tensor> params, const Options& defaults)
    : LazyOptimizer({torch::optim::OptimizerParamGroup(std::move(params))}, defaults) {}

template <typename Options>
Tensor LazyOptimizer<Options>::step(LossClosure closure) {
  check_groups<Options>(Method<Options>::kName, *this);
  Tensor loss;
  if (closure) {
    const at::AutoGradMode enabled(true);
    loss = closure();
  }
  const torch::NoGradGuard guard;
  for (const auto& group : param_groups()) {
    std::ranges::for_each(group.params(), ops::check_deferred_gradient);
  }
  std::unordered_set<void*> stepped;
  for (const auto& group : param_groups()) {
    for (const Tensor& param : group.params()) {
      if (!param.grad().defined() || !stepped.insert(param.unsafeGetTensorImpl()).second) {
        continue;
      }
      auto& entry = state()[param.unsafeGetTensorImpl()];
      if (entry == nullptr) {
        entry = std::make_unique<LazyState>();
      }
      auto& own = dynamic_cast<LazyState&>(*entry);
      Method<Options>::update(param, own, dynamic_cast<const Options&>(group.options()));
      ++own.step;
    }
  }
  return loss;
}

template <typename Options>
void LazyOptimizer<Options>::defer_gradients() {
  std::vector<Tensor> deferrals;
  for (const auto& group : param_groups()) {
    std::ranges::transform(group.params(), std::back_inserter(deferrals), ops::defer_gradients);
  }
  deferrals_ = std::move(deferrals);
}

template <typename Options>
void LazyOptimizer<Options>::save(OutputArchive& archive) const {
  save_groups(*this, archive);
}

template <typename Options>
void LazyOptimizer<Options>::load(InputArchive& archive) {
  if (c10::IValue version; archive.try_read("pytorch_version", version)) {
    load_foreign<Options>(*this, archive);
  } else {
    load_groups<Options>(Method<Options>::kName, *this, archive);
  }
}

template class LazyOptimizer<LazyAdamOptions>;
template class LazyOptimizer<LazyAdagradOptions>;

std::vector<Tensor> distinct(const std::vector<Tensor>& parameters) {
  std::unordered_set<void*> seen;
  std::vector<Tensor> result;
  std::ranges::copy_if(parameters, std::back_inserter(result),
                       [&](const Tensor& param) { return seen.insert(param.unsafeGetTensorImpl()).second; });
  return result;
}

}  // namespace sampled::optim
