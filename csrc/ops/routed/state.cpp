#include "ops/routed/state.h"

#include <ATen/ops/zeros.h>
#include <c10/core/InferenceMode.h>

#include <cstring>

namespace sampled::ops {
namespace {

constexpr int64_t kLogbookSize = sizeof(Logbook) / sizeof(double);

struct Part {
  at::DimVector shape;
  at::ScalarType dtype;
  at::Device device;

  bool takes(const Tensor& tensor) const {
    return tensor.scalar_type() == dtype && tensor.sym_sizes() == c10::fromIntArrayRefSlow(shape);
  }
};

std::array<Part, 6> parts_for(const Tensor& weight) {
  // A state is for one size of table, so a compiled graph may be too.
  const int64_t classes = weight.sym_size(0).guard_int(__FILE__, __LINE__);
  const int64_t features = weight.sym_size(1).guard_int(__FILE__, __LINE__);
  const int64_t size = routing::block_size(classes, weight.is_cpu());
  const int64_t blocks = (classes + size - 1) / size;
  const at::Device device = weight.device();
  return {{{{kLogbookSize}, at::kDouble, at::kCPU},
           {{kReadings}, at::kFloat, device},
           {{2, blocks, size}, at::kInt, device},
           {{2, classes}, at::kInt, device},
           {{2, blocks, features}, at::kFloat, device},
           {{2, blocks}, at::kFloat, device}}};
}

}  // namespace

std::vector<Tensor> RoutingState::make(const Tensor& weight, at::TensorList saved) {
  TORCH_CHECK(weight.dim() == 2,
              "linear_cross_entropy_state: weight must have the shape [V, D], but its shape is ",
              weight.sym_sizes(), ".");
  const c10::InferenceMode guard(false);
  const std::array parts = parts_for(weight);
  const bool fits = std::ranges::equal(parts, saved, [](const Part& part, const Tensor& tensor) {
    return part.takes(tensor) && !tensor.is_meta();
  });
  std::vector<Tensor> tensors;
  for (size_t i = 0; i < parts.size(); ++i) {
    tensors.push_back(at::zeros(parts[i].shape, at::dtype(parts[i].dtype).device(parts[i].device)));
    if (fits) {
      tensors.back().copy_(saved[i].detach());
    }
  }
  return tensors;
}

void RoutingState::check(at::TensorList tensors, const Tensor& weight) {
  const bool fits =
      std::ranges::equal(parts_for(weight), tensors, [](const Part& part, const Tensor& tensor) {
        return part.takes(tensor) && tensor.device() == part.device && tensor.is_contiguous();
      });
  TORCH_CHECK(fits, kRoutedName, ": state was not made for a weight of the shape ", weight.sym_sizes(),
              " on ", weight.device(), ". Pass what linear_cross_entropy_state(weight, state) returns.");
}

std::tuple<double, double> RoutingState::report(at::TensorList tensors) {
  const bool readable = !tensors.empty() && tensors[0].scalar_type() == at::kDouble &&
                        tensors[0].numel() == kLogbookSize && !tensors[0].is_meta();
  const Logbook book = readable ? RoutingState(tensors[0].cpu().contiguous()).logbook() : Logbook{};
  return book.calls == 0 ? std::tuple(1.0, 0.0) : std::tuple(book.share, book.noise);
}

Logbook RoutingState::logbook() const {
  const std::span numbers(tensors_[0].const_data_ptr<double>(), kLogbookSize);
  Logbook logbook{};
  std::memcpy(&logbook, numbers.data(), sizeof(Logbook));
  const bool sound =
      std::ranges::all_of(numbers, [](double number) { return number >= 0 && number < 0x1p53; });
  return sound && logbook.version == routing::kVersion ? logbook : Logbook{.version = routing::kVersion};
}

void RoutingState::store(const Logbook& logbook) const {
  std::memcpy(tensors_[0].data_ptr<double>(), &logbook, sizeof(Logbook));
}

Router RoutingState::router(double generation) const {
  const int64_t which = static_cast<int64_t>(generation) % 2;
  return {tensors_[2][which], tensors_[3][which], tensors_[4][which], tensors_[5][which]};
}

}  // namespace sampled::ops
