#include "simulated.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/SparseTensorImpl.h>
#include <ATen/autocast_mode.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/ops/bmm.h>
#include <c10/core/CPUAllocator.h>
#include <torch/library.h>

#include <atomic>
#include <map>
#include <mutex>

namespace simulated {
namespace {

using at::Tensor;
using c10::Device;
using c10::DispatchKey;
using c10::IValue;
using c10::Storage;
using torch::jit::Stack;

constexpr c10::DeviceType kType = c10::DeviceType::PrivateUse1;

std::atomic<bool> has_float64 = true;
std::string product_error;
std::mutex journal_mutex;
std::map<std::string, std::vector<std::string>> journal;
thread_local c10::DeviceIndex current_index = 0;

void note(const char* kind, std::string entry) {
  const std::scoped_lock lock(journal_mutex);
  journal[kind].push_back(std::move(entry));
}

Device resolved(Device device) {
  return {kType, device.has_index() ? device.index() : current_index};
}

bool is_among(std::string_view name, std::initializer_list<std::string_view> names) {
  return std::ranges::find(names, name) != names.end();
}

// What torch asks of any accelerator.

struct DeviceSwitch final : c10::impl::NoOpDeviceGuardImpl<kType> {
  c10::DeviceIndex deviceCount() const noexcept override { return 4; }
  Device getDevice() const override { return {kType, current_index}; }
  Device exchangeDevice(Device next) const override {
    return {kType, std::exchange(current_index, resolved(next).index())};
  }
  void setDevice(Device next) const override { exchangeDevice(next); }
  void uncheckedSetDevice(Device next) const noexcept override {
    current_index = next.has_index() ? next.index() : current_index;
  }

  // Work is done when its call returns, so streams and events have nothing to order.
  // NOLINTNEXTLINE(bugprone-exception-escape): a valid device stays valid.
  c10::Stream getStream(Device device) const noexcept override { return getDefaultStream(device); }
  c10::Stream getDefaultStream(Device device) const override {
    return c10::Stream(c10::Stream::DEFAULT, resolved(device));
  }
  c10::Stream exchangeStream(c10::Stream stream) const noexcept override { return stream; }
  void record(void** /*event*/, const c10::Stream& /*stream*/, c10::DeviceIndex /*index*/,
              c10::EventFlag /*flag*/) const override {}
  void block(void* /*event*/, const c10::Stream& /*stream*/) const override {}
  void synchronizeDevice(c10::DeviceIndex /*index*/) const override {}
};

struct DeviceGenerator final : at::CPUGeneratorImpl {
  explicit DeviceGenerator(Device device) {
    device_ = device;
    key_set_ = c10::DispatchKeySet(DispatchKey::PrivateUse1);
  }
};

struct Hooks final : at::PrivateUse1HooksInterface {
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(c10::DeviceIndex /*index*/) const override { return true; }
  at::Allocator* getPinnedMemoryAllocator() const override { return c10::GetCPUAllocator(); }
  at::Generator getNewGenerator(c10::DeviceIndex index) const override {
    return at::make_generator<DeviceGenerator>(resolved({kType, index}));
  }
};

struct Memory final : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    c10::DataPtr memory = c10::GetCPUAllocator()->allocate(bytes);
    memory.unsafe_set_device({kType, current_index});
    return memory;
  }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    default_copy_data(to, from, bytes);
  }
} memory;

/// Gives each tensor of one call a twin on the other side, in the same bytes.
class Twins {
 public:
  Tensor of(const Tensor& tensor, Device device) {
    const c10::DispatchKeySet keys(tensor.options().device(device).computeDispatchKey());
    const c10::DeviceGuard guard(device);
    const Tensor twin = tensor.is_sparse()
                            ? at::detail::make_tensor<at::SparseTensorImpl>(keys, tensor.dtype())
                            : at::detail::make_tensor<c10::TensorImpl>(storage_of(tensor.storage(), device),
                                                                       keys, tensor.dtype());
    match(twin, tensor);
    return twin;
  }

  /// Gives `twin` the shape and the memory that `tensor` has now.
  void match(const Tensor& twin, const Tensor& tensor) {
    c10::TensorImpl* own = twin.unsafeGetTensorImpl();
    if (auto* sparse = dynamic_cast<at::SparseTensorImpl*>(own)) {
      const auto& source = dynamic_cast<const at::SparseTensorImpl&>(*tensor.unsafeGetTensorImpl());
      sparse->raw_resize_(source.sparse_dim(), source.dense_dim(), source.sizes());
      sparse->set_indices_and_values_unsafe(of(source.indices(), twin.device()),
                                            of(source.values(), twin.device()));
      sparse->set_coalesced(source.coalesced());
      return;
    }
    // A detached tensor refuses even a change that changes nothing.
    if (Storage storage = storage_of(tensor.storage(), twin.device()); !storage.is_alias_of(twin.storage())) {
      own->set_storage_keep_dtype(std::move(storage));
    }
    if (std::tuple(twin.sizes(), twin.strides(), twin.storage_offset()) !=
        std::tuple(tensor.sizes(), tensor.strides(), tensor.storage_offset())) {
      own->set_sizes_and_strides(tensor.sizes(), tensor.strides(), tensor.storage_offset());
    }
  }

  Storage storage_of(const Storage& storage, Device device) {
    for (const auto& [on_device, on_host] : storages_) {
      if (storage.is_alias_of(on_device)) {
        return on_host;
      }
      if (storage.is_alias_of(on_host)) {
        if (on_host.data() != on_device.data()) {  // The kernel has made it grow.
          on_device.set_data_ptr_noswap(kept_alive(on_host, on_device.device()));
          on_device.set_nbytes(on_host.nbytes());
        }
        return on_device;
      }
    }
    if (device.is_cpu()) {
      const Storage view({}, storage.nbytes(), {storage.mutable_data(), device}, c10::GetCPUAllocator(),
                         true);
      return storages_.emplace_back(storage, view).second;
    }
    const Storage owner({}, storage.nbytes(), kept_alive(storage, device), &memory, true);
    return storages_.emplace_back(owner, storage).first;
  }

 private:
  static c10::DataPtr kept_alive(const Storage& storage, Device device) {
    return {storage.mutable_data(), new Storage(storage),
            [](void* held) { delete static_cast<Storage*>(held); }, device};
  }

  std::vector<std::pair<Storage, Storage>> storages_;  // On the device, and on the host.
};

/// Replaces each tensor in an argument or a result.
void replace_tensors(IValue& value, c10::function_ref<Tensor(const Tensor&)> replace) {
  if (value.isTensor() && value.toTensor().defined()) {
    value = replace(value.toTensor());
  } else if (value.isTensorList() || value.isOptionalTensorList()) {
    const c10::impl::GenericList list = value.toList().copy();
    for (size_t i = 0; i < list.size(); ++i) {
      IValue element = list.get(i);
      replace_tensors(element, replace);
      list.set(i, std::move(element));
    }
    value = list;
  }
}

/// One call of an op of ATen.
class Call {
 public:
  Call(const c10::OperatorHandle& op, Stack& stack)
      : op_(op),
        name_(std::string_view(op.schema().name()).substr(std::size("aten:"))),
        stack_(stack),
        first_(stack.size() - op.schema().arguments().size()) {}

  void run() {
    for (size_t i = 0; i < op_.schema().arguments().size(); ++i) {
      to_host(i);
    }
    check_devices();
    note_wait();
    note_widths();
    compute();
    for (const auto& [own, twin] : written_) {
      twins_.match(own, twin);
    }
    for (auto& [own, twin] : generators_) {
      own.set_state(twin.get_state());
    }
    for (size_t i = first_; i < stack_.size(); ++i) {
      replace_tensors(stack_[i], [&](const Tensor& result) { return to_device(result); });
    }
  }

 private:
  bool copies() const { return is_among(name_, {"copy_", "copy_sparse_to_sparse_"}); }
  bool indexes() const { return is_among(name_, {"index", "_index_put_impl_"}); }

  /// Whether CUDA would take this tensor from the CPU.
  bool may_stay(const Tensor& tensor) const {
    return tensor.dim() == 0 &&
           (op_.hasTag(at::Tag::pointwise) ||
            is_among(name_, {"fill_", "masked_fill_", "index_fill_", "where", "floor_divide", "floor_divide_",
                             "_foreach_add_", "_foreach_mul_"}));
  }

  void to_host(size_t i) {
    IValue& value = stack_[first_ + i];
    const c10::AliasInfo* alias = op_.schema().arguments()[i].alias_info();
    const bool writes = alias != nullptr && alias->isWrite();
    if (value.isDevice() && !value.toDevice().is_cpu()) {
      devices_.push_back(resolved(value.toDevice()));
      value = Device(at::kCPU);
    } else if (value.isStorage()) {
      devices_.push_back(value.toStorage().device());
      value = twins_.storage_of(value.toStorage(), at::kCPU);
    } else if (value.isGenerator()) {
      const at::Generator own = value.toGenerator();
      TORCH_CHECK(own.device().type() == kType, "Expected a generator of the device, but found one of ",
                  own.device());
      value = generators_.emplace_back(own, own.clone()).second;
    }
    replace_tensors(value, [&](const Tensor& tensor) {
      const bool is_index = indexes() && i == 1;
      has_slow_index_ |= is_index && (tensor.is_cpu() || tensor.scalar_type() == at::kBool);
      if (!tensor.is_cpu() || (!is_index && (writes || !may_stay(tensor)))) {
        devices_.push_back(tensor.device());
      }
      const Tensor twin = tensor.is_cpu() ? tensor : twins_.of(tensor, at::kCPU);
      if (writes && !tensor.is_cpu()) {
        written_.emplace_back(tensor, twin);
      }
      return twin;
    });
  }

  Tensor to_device(const Tensor& result) {
    for (const auto& [own, twin] : written_) {
      if (twin.is_same(result)) {
        return own;
      }
    }
    if (copies()) {
      return result;
    }
    TORCH_CHECK_TYPE(has_float64 || result.scalar_type() != at::kDouble, "The device has no float64, in ",
                     name_);
    return twins_.of(result, devices_.front());
  }

  bool crosses() const {
    return std::ranges::any_of(devices_, [&](Device device) { return device != devices_.front(); });
  }

  void check_devices() const {
    TORCH_CHECK(copies() || !(crosses() || devices_.front().is_cpu()),
                "Expected all tensors to be on the same device, but ", name_, " got ",
                c10::Join(", ", devices_));
  }

  void note_wait() const {
    const bool reads = op_.hasTag(at::Tag::data_dependent_output) ||
                       op_.hasTag(at::Tag::dynamic_output_shape) ||
                       is_among(name_, {"_coalesce", "_unique", "_to_sparse"});
    if (indexes() ? has_slow_index_ : reads || (copies() && crosses())) {
      note("wait", std::string(name_));
    }
  }

  void note_widths() const {
    if (!is_among(name_, {"mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_"})) {
      return;
    }
    std::vector<Tensor> matrices;
    for (size_t i = first_; i < stack_.size(); ++i) {
      if (stack_[i].isTensor() && stack_[i].toTensor().dim() >= 2) {
        matrices.push_back(stack_[i].toTensor());
      }
    }
    const auto is_wide = [](const Tensor& matrix) { return std::min(matrix.size(-1), matrix.size(-2)) >= 8; };
    if (matrices.front().element_size() == 2 && std::ranges::all_of(matrices, is_wide)) {
      for (const Tensor& matrix : matrices) {
        note("width", std::to_string(matrix.size(matrix.stride(-1) == 1 ? -1 : -2)));
      }
    }
  }

  void compute() {
    const c10::impl::ExcludeDispatchKeyGuard guard(c10::autograd_dispatch_keyset_with_ADInplaceOrView |
                                                   c10::autocast_dispatch_keyset);
    if (name_ == "bmm" && op_.schema().overload_name() == "dtype_out") {
      multiply_widely();
      return;
    }
    try {
      op_.callBoxed(stack_);
    } catch (const c10::Error& error) {
      // A GPU finds a bad index, like a failed assert, only in its kernel.
      if (name_ == "_assert_async" || error.msg().find("out of ") != std::string::npos) {
        note("fault", std::string(name_));
      }
      throw;
    }
  }

  void multiply_widely() {
    TORCH_CHECK_WITH(OutOfMemoryError, product_error != "memory", "The device is out of memory.");
    if (product_error == "assert") {
      throw c10::AcceleratorError({__func__, __FILE__, __LINE__}, 1, "A device-side assert was triggered.");
    }
    TORCH_CHECK(product_error.empty(), "The device has no such product.");
    Tensor result = stack_.back().toTensor();
    at::bmm_out(result, stack_[first_].toTensor().to(result.dtype()),
                stack_[first_ + 1].toTensor().to(result.dtype()));
    stack_.resize(first_);
    stack_.emplace_back(std::move(result));
  }

  const c10::OperatorHandle& op_;
  std::string_view name_;
  Stack& stack_;
  size_t first_;
  Twins twins_;
  std::vector<Device> devices_;
  std::vector<std::pair<Tensor, Tensor>> written_;
  std::vector<std::pair<at::Generator, at::Generator>> generators_;
  bool has_slow_index_ = false;
};

void run_on_host(const c10::OperatorHandle& op, Stack* stack) {
  Call(op, *stack).run();
}

/// A view reads no bytes, so the CPU's kernel can make it of the device's own tensor.
void run_view(const c10::OperatorHandle& op, c10::DispatchKeySet keys, Stack* stack) {
  op.callBoxedForDispatchKey(keys.has(DispatchKey::Sparse) ? DispatchKey::SparseCPU : DispatchKey::CPU,
                             *stack);
}

bool is_view(const c10::FunctionSchema& schema) {
  const c10::AliasInfo* alias = schema.returns().empty() ? nullptr : schema.returns()[0].alias_info();
  return alias != nullptr && !alias->isWrite();
}

void run_narrowed(const c10::OperatorHandle& op, Stack* stack) {
  const c10::impl::ExcludeDispatchKeyGuard guard(DispatchKey::AutocastPrivateUse1);
  for (size_t i = stack->size() - op.schema().arguments().size(); i < stack->size(); ++i) {
    replace_tensors((*stack)[i], [](const Tensor& tensor) {
      return tensor.scalar_type() == at::kFloat ? tensor.to(at::autocast::get_autocast_dtype(kType)) : tensor;
    });
  }
  op.callBoxed(stack);
}

/// Has `library` run on the host each op that has a kernel for `key`.
void take_over(torch::Library& library, DispatchKey key) {
  auto& dispatcher = c10::Dispatcher::singleton();
  for (const c10::OperatorName& name : dispatcher.getAllOpNames()) {
    const std::optional op = dispatcher.findSchema(name);
    const std::string full = c10::toString(name);
    const bool is_special = key == DispatchKey::CPU && is_among(full, {"aten::copy_", "aten::bmm.dtype_out"});
    if (op.has_value() && full.starts_with("aten::") && (is_special || op->hasKernelForDispatchKey(key))) {
      library.impl(full.c_str(), is_view(op->schema())
                                     ? torch::CppFunction::makeFromBoxedFunction<&run_view>()
                                     : torch::CppFunction::makeFromBoxedFunction<&run_on_host>());
    }
  }
}

}  // namespace

void set_float64(bool available) {
  has_float64 = available;
}

void set_product_error(const std::string& kind) {
  product_error = kind;
}

std::vector<std::string> take(const std::string& kind) {
  const std::scoped_lock lock(journal_mutex);
  return std::exchange(journal[kind], {});
}

TORCH_LIBRARY(simulated, m) {
  static const DeviceSwitch device_switch;
  static Hooks hooks;
  c10::register_privateuse1_backend("sim");
  c10::impl::DeviceGuardImplRegistrar(kType, &device_switch);  // NOLINT(bugprone-unused-raii)
  at::RegisterPrivateUse1HooksInterface(&hooks);
  c10::SetAllocator(kType, &memory);
  m.def("set_float64", &set_float64);
  m.def("set_product_error", &set_product_error);
  m.def("take", &take);
}

TORCH_LIBRARY_IMPL(aten, PrivateUse1, m) {
  take_over(m, DispatchKey::CPU);
}

TORCH_LIBRARY_IMPL(aten, SparsePrivateUse1, m) {
  take_over(m, DispatchKey::SparseCPU);
}

TORCH_LIBRARY_IMPL(_, AutocastPrivateUse1, m) {
  m.fallback(torch::CppFunction::makeFallthrough());
}

TORCH_LIBRARY_IMPL(aten, AutocastPrivateUse1, m) {
  for (const char* name : {"linear", "matmul", "mm", "bmm", "addmm", "baddbmm"}) {
    m.impl(name, torch::CppFunction::makeFromBoxedFunction<&run_narrowed>());
  }
}

}  // namespace simulated
