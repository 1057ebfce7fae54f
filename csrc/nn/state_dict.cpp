#include <sampled/sampler.h>
#include <sampled/state_dict.h>
#include <torch/csrc/jit/serialization/pickle.h>
#include <torch/utils.h>

#include <filesystem>
#include <fstream>
#include <set>

namespace sampled {
namespace {

std::map<std::string, at::Tensor> read_state_dict(const std::string& path) {
  std::ifstream file(path, std::ios::binary | std::ios::ate);
  TORCH_CHECK(file && std::filesystem::is_regular_file(path), "load_state_dict: cannot read ", path, ".");
  std::vector<char> bytes(file.tellg());
  file.seekg(0).read(bytes.data(), std::ssize(bytes));
  std::map<std::string, at::Tensor> tensors;
  try {
    const c10::impl::GenericDict saved = torch::jit::pickle_load(bytes).toGenericDict();
    for (const auto& entry : saved) {
      tensors[entry.key().toStringRef()] = entry.value().toTensor();
    }
  } catch (const std::exception&) {
    TORCH_CHECK(false, "load_state_dict: ", path, " is not a plain dict of tensors. Write it with ",
                "torch.save(dict(module.state_dict()), path).");
  }
  return tensors;
}

}  // namespace

void load_state_dict(torch::nn::Module& module, const std::string& path) {
  const std::map saved = read_state_dict(path);
  std::set<std::string> used;
  const auto saved_as = [&](const std::string& key) -> const at::Tensor& {
    TORCH_CHECK(saved.contains(key), "load_state_dict: ", path, " lacks ", key, ".");
    return saved.at(*used.insert(key).first);
  };

  std::vector<std::pair<SamplerImpl*, SamplerImpl::State>> states;
  module.apply([&](const std::string& name, torch::nn::Module& child) {
    if (auto* sampler = child.as<SamplerImpl>()) {
      SamplerImpl::State& state = states.emplace_back(sampler, SamplerImpl::State()).second;
      for (const auto& [key, tensor] : sampler->state()) {
        state[key] = saved_as(name.empty() ? key : c10::str(name, ".", key));
      }
      // Trying it on a copy leaves the module whole if the state is refused.
      sampler->clone()->as<SamplerImpl>()->set_state(state);
    }
  });
  std::vector<std::pair<at::Tensor, at::Tensor>> copies;
  for (const auto& tensors : {module.named_parameters(), module.named_buffers()}) {
    for (const auto& own : tensors) {
      if (used.contains(own.key())) {  // A sampler's state, whose size may differ.
        continue;
      }
      const at::Tensor& values = saved_as(own.key());
      TORCH_CHECK(values.sizes() == own.value().sizes(), "load_state_dict: ", own.key(), " has the shape ",
                  own.value().sizes(), ", but the saved one has ", values.sizes(), ".");
      copies.emplace_back(own.value(), values);
    }
  }
  for (const auto& [key, tensor] : saved) {
    TORCH_CHECK(used.contains(key), "load_state_dict: ", path, " holds ", key,
                ", which the module does not have.");
  }

  const torch::NoGradGuard guard;
  for (const auto& [own, values] : copies) {
    own.copy_(values);
  }
  for (const auto& [sampler, state] : states) {
    sampler->set_state(state);
  }
}

}  // namespace sampled
