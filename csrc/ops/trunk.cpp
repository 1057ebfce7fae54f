// What a sharded layer must know of the model below it, which only the autograd graph can tell.
#include <torch/csrc/autograd/function.h>
#include <torch/library.h>

#include <algorithm>
#include <memory>
#include <unordered_set>

namespace sampled::ops {
namespace {

using torch::autograd::FunctionPreHook;
using torch::autograd::Node;
using torch::autograd::variable_list;

/// Runs before a node's tensor hooks, and keeps what they are given.
struct BeforeHooks : FunctionPreHook {
  std::shared_ptr<variable_list> given = std::make_shared<variable_list>();

  variable_list operator()(const variable_list& grads) override {
    given->clear();
    for (const at::Tensor& grad : grads) {
      given->push_back(grad.defined() && grad.layout() == at::kStrided ? grad.clone() : at::Tensor());
    }
    return grads;
  }
};

/// Runs after them, and undoes them where they have multiplied by `factor`.
struct AfterHooks : FunctionPreHook {
  std::shared_ptr<variable_list> given;
  int64_t factor;

  AfterHooks(const BeforeHooks& before, int64_t ranks) : given(before.given), factor(ranks) {}

  variable_list operator()(const variable_list& grads) override {
    variable_list results = grads;
    const variable_list before = std::exchange(*given, {});
    for (size_t i = 0; i < before.size(); ++i) {
      if (before[i].defined() && grads[i].allclose(before[i].mul(factor), /*rtol=*/1e-2, /*atol=*/0)) {
        results[i] = before[i];
      }
    }
    return results;
  }
};

void undo_scaling_hooks(Node& node, int64_t ranks) {
  auto& hooks = node.tensor_pre_hooks();
  if (dynamic_cast<BeforeHooks*>(hooks.front().get()) == nullptr) {
    auto before = std::make_unique<BeforeHooks>();
    hooks.push_back(std::make_unique<AfterHooks>(*before, ranks));
    hooks.insert(hooks.begin(), std::move(before));
  }
}

/// Whether ranks average the gradients of parameters that `input` comes from. DistributedDataParallel and its
/// like hook the parameters for that. FSDP2 hooks its modules' outputs, so with `fsdp` any hook counts.
///
/// If so, the layer multiplies the gradient by `ranks`, and a hook on the way that does so too is undone.
bool join_trunk(const at::Tensor& input, int64_t ranks, bool fsdp) {
  if (!input.requires_grad()) {
    return false;
  }
  const auto is_leaf = [](const torch::autograd::Edge& edge) {
    return edge.is_valid() && edge.function->num_outputs() == 0;
  };
  const auto is_reduced = [&](const torch::autograd::Edge& edge) {
    return is_leaf(edge) &&
           (!edge.function->post_hooks().empty() || edge.function->tensor_post_acc_grad_hooks() != nullptr);
  };
  const torch::autograd::Edge first = torch::autograd::impl::gradient_edge(input);
  bool averaged = is_reduced(first);
  std::vector<Node*> waiting{first.function.get()};
  std::vector<Node*> hooked;
  std::unordered_set<Node*> seen;
  while (!waiting.empty()) {
    Node* node = waiting.back();
    waiting.pop_back();
    if (node == nullptr || !seen.insert(node).second) {
      continue;
    }
    if (node->num_outputs() > 0 && !node->tensor_pre_hooks().empty()) {
      hooked.push_back(node);
      averaged = averaged || fsdp;
    }
    averaged = averaged || std::ranges::any_of(node->next_edges(), is_reduced);
    // The hooks inside the trunk are its own business.
    if (!averaged || std::ranges::none_of(node->next_edges(), is_leaf)) {
      for (const torch::autograd::Edge& edge : node->next_edges()) {
        waiting.push_back(edge.function.get());
      }
    }
  }
  if (averaged) {
    std::ranges::for_each(hooked, [&](Node* node) { undo_scaling_hooks(*node, ranks); });
  }
  return averaged;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(sampled, m) {
  m.def("_join_trunk(Tensor input, int ranks, bool fsdp) -> bool", &join_trunk);
}

}  // namespace sampled::ops
