#include "ops/table_gradient.h"

#include <ATen/TensorSubclassLikeUtils.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/embedding_dense_backward.h>
#include <torch/csrc/autograd/anomaly_mode.h>
#include <torch/csrc/autograd/functions/accumulate_grad.h>
#include <torch/csrc/autograd/generated/Functions.h>
#include <torch/csrc/autograd/graph_task.h>

#include <unordered_set>

namespace sampled::ops {
namespace {

namespace autograd = torch::autograd;
using at::Tensor;
using Lookup = autograd::generated::EmbeddingBackward0;

constexpr size_t kInputEdge = 0;
constexpr size_t kTableEdge = 1;

/// Whether a hook or anomaly detection reads what the node returns.
bool is_inspected(autograd::Node& node) {
  return !node.post_hooks().empty() || autograd::AnomalyMode::is_enabled();
}

/// The node that writes .grad, if that is all that the edge of `producer` leads to.
autograd::AccumulateGrad* unwatched_end(autograd::Node& producer, size_t edge) {
  const auto* chosen_inputs = autograd::get_current_graph_task_exec_info();
  auto* end = dynamic_cast<autograd::AccumulateGrad*>(producer.next_edge(edge).function.get());
  const bool watched = chosen_inputs == nullptr || !chosen_inputs->empty() || end == nullptr ||
                       is_inspected(*end) || !end->pre_hooks().empty() || !end->tensor_pre_hooks().empty() ||
                       end->tensor_post_acc_grad_hooks() != nullptr || end->stream() != producer.stream();
  return watched ? nullptr : end;
}

/// Threads that run backward passes at once take this lock to write .grad.
struct NodeLock : autograd::Node {
  static std::mutex& of(autograd::Node& node) { return node.*&NodeLock::mutex_; }
};

bool add_to_grad(autograd::AccumulateGrad* end, c10::function_ref<void(const Tensor&)> add) {
  if (end == nullptr) {
    return false;
  }
  const std::scoped_lock lock(NodeLock::of(*end));
  const Tensor& table = end->variable;
  const Tensor grad = table.grad();
  if (!grad.defined() || at::isTensorSubclassLike(grad) || !grad.is_contiguous() || grad.requires_grad() ||
      !table.requires_grad()) {
    return false;
  }
  // Assigning to .data resizes, casts or moves a table without its gradient.
  if (grad.sizes() != table.sizes() || grad.dtype() != table.dtype() || grad.device() != table.device()) {
    return false;
  }
  grad.mutable_data_ptr();  // Parts it from a lazy clone.
  add(grad);
  autograd::impl::bump_version(grad);
  return true;
}

/// Adds the gradient of a lookup to `table`, with the same bits as if it were formed whole first.
void add_rows(Lookup& lookup, const Tensor& incoming, const Tensor& table) {
  const Tensor given = lookup.indices_.unpack();
  lookup.indices_ = {given, /*is_output=*/false};  // Activation checkpointing lets a tensor be unpacked once.
  const Tensor ids = given.flatten().to(at::kLong);
  const int64_t size = ids.size(0);
  // One of a class's rows takes the sum of them all. The others add zeros, in whatever order.
  const Tensor places = ids.new_empty({table.size(0)}).scatter_(0, ids, at::arange(size, ids.options()));
  Tensor sums = at::embedding_dense_backward(incoming.reshape({size, -1}), places.index_select(0, ids), size,
                                             /*padding_idx=*/-1, lookup.scale_grad_by_freq);
  if (const int64_t padding = lookup.padding_idx.expect_int(); padding >= 0) {
    sums.masked_fill_(ids.eq(padding).unsqueeze(1), 0);
  }
  table.index_add_(0, ids, sums);
}

/// What the lookups share in one backward pass. A pass that has failed leaves its hooks behind.
struct Relay {
  Tensor gradient;
  size_t waiting = 0;
  int pass = autograd::get_current_graph_task_id();

  bool is_current() const { return pass == autograd::get_current_graph_task_id(); }
};

struct AddRows final : autograd::FunctionPreHook {
  AddRows(Lookup& node, std::shared_ptr<Relay> shared) : lookup(&node), relay(std::move(shared)) {}

  autograd::variable_list operator()(const autograd::variable_list& incoming) override {
    if (!relay->is_current() || !incoming[0].defined() || at::isTensorSubclassLike(incoming[0])) {
      return incoming;
    }
    const auto add = [&](const Tensor& table) { add_rows(*lookup, incoming[0], table); };
    if (relay->gradient.defined()) {
      add(relay->gradient);
    } else if (!add_to_grad(unwatched_end(*lookup, 0), add)) {
      return incoming;
    }
    return {Tensor()};
  }

  Lookup* lookup;
  std::shared_ptr<Relay> relay;
};

struct PassOn final : autograd::FunctionPostHook {
  explicit PassOn(std::shared_ptr<Relay> shared) : relay(std::move(shared)) {}

  autograd::variable_list operator()(const autograd::variable_list& own,
                                     const autograd::variable_list& /*incoming*/) override {
    if (!relay->is_current() || --relay->waiting > 0 || !relay->gradient.defined()) {
      return own;
    }
    Tensor gradient = std::exchange(relay->gradient, {});
    return {own[0].defined() ? gradient + own[0] : std::move(gradient)};
  }

  std::shared_ptr<Relay> relay;
};

int64_t elements(const autograd::InputMetadata& tensor) {
  return c10::multiply_integers(C10_AS_INTARRAYREF_SLOW(tensor.shape_as_dim_vector()));
}

/// Only the first few losses of a pass search the graph. With a loss for each step of a recurrent model, the
/// searches would take quadratic time.
bool may_search() {
  constexpr int kSearches = 4;
  thread_local int pass = -1;
  thread_local int searches = 0;
  const int current = autograd::get_current_graph_task_id();
  searches = std::exchange(pass, current) == current ? searches + 1 : 1;
  return searches <= kSearches;
}

/// The lookups of fewer rows than the table has. The input leads to them, so they are sure to run after `op`.
std::vector<Lookup*> lookups_behind(autograd::Node& op) {
  const autograd::Edge& table = op.next_edge(kTableEdge);
  std::vector<Lookup*> lookups;
  std::vector<autograd::Node*> open{op.next_edge(kInputEdge).function.get()};
  std::unordered_set<autograd::Node*> seen{nullptr};
  while (!open.empty()) {
    autograd::Node* node = open.back();
    open.pop_back();
    if (!seen.insert(node).second) {
      continue;
    }
    for (const autograd::Edge& edge : node->next_edges()) {
      open.push_back(edge.function.get());
    }
    auto* lookup = dynamic_cast<Lookup*>(node);
    if (lookup == nullptr || lookup->next_edge(0) != table || is_inspected(*lookup) ||
        lookup->stream() != op.stream()) {
      continue;
    }
    const autograd::InputMetadata& rows = lookup->input_metadata(0);
    if (!rows.is_tensor_subclass() && !rows.is_nested_tensor() && elements(rows) > 0 &&
        elements(rows) < elements(table.function->input_metadata(table.input_nr))) {
      lookups.push_back(lookup);
    }
  }
  return lookups;
}

}  // namespace

bool is_last_eager_pass(const Tensor& incoming) {
  return incoming.defined() && !at::isTensorSubclassLike(incoming) && !at::GradMode::is_enabled() &&
         !autograd::get_current_graph_task_keep_graph() && autograd::get_current_node() != nullptr;
}

bool is_table_watched() {
  const auto op = autograd::get_current_node();
  return op == nullptr || is_inspected(*op) || unwatched_end(*op, kTableEdge) == nullptr;
}

bool add_to_table_grad(c10::function_ref<void(const Tensor&)> add) {
  return !is_table_watched() && add_to_grad(unwatched_end(*autograd::get_current_node(), kTableEdge), add);
}

Tensor pass_through_lookups(Tensor gradient) {
  const auto op = autograd::get_current_node();
  const autograd::Edge& table = op->next_edge(kTableEdge);
  if (!table.is_valid() || is_inspected(*op)) {
    return gradient;
  }
  // Autograd casts what an op returns, but not what a hook does.
  const autograd::InputMetadata& expected = table.function->input_metadata(table.input_nr);
  if (gradient.defined() &&
      (at::isTensorSubclassLike(gradient) || gradient.dtype() != expected.dtype() ||
       expected.grad_dtype().value_or(gradient.scalar_type()) != gradient.scalar_type())) {
    return gradient;
  }
  const std::vector lookups = may_search() ? lookups_behind(*op) : std::vector<Lookup*>();
  if (lookups.empty()) {
    return gradient;
  }
  const auto relay = std::make_shared<Relay>(Relay{std::move(gradient), lookups.size()});
  for (Lookup* lookup : lookups) {
    lookup->add_pre_hook(std::make_unique<AddRows>(*lookup, relay));
    lookup->add_post_hook(std::make_unique<PassOn>(relay));
  }
  return {};
}

}  // namespace sampled::ops
