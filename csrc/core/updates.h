// The optimizers' arithmetic. V is a scalar or a vector of T, and `root` is its square root.
#pragma once

#include <c10/macros/Macros.h>
#include <c10/util/bit_cast.h>

#include <cmath>
#include <cstdint>

#include "core/random.h"

namespace sampled {

template <typename T>
struct AdamRule {
  T shrink, first_rate, beta2, second_rate, step_size, root_correction, eps;

  static AdamRule at_step(int64_t step, double lr, double beta1, double beta2, double eps,
                          double weight_decay) {
    const auto count = static_cast<double>(step);
    return {static_cast<T>(1 - lr * weight_decay),
            static_cast<T>(1 - beta1),
            static_cast<T>(beta2),
            static_cast<T>(1 - beta2),
            static_cast<T>(lr / (1 - std::pow(beta1, count))),
            static_cast<T>(1 / std::sqrt(1 - std::pow(beta2, count))),
            static_cast<T>(eps)};
  }

  template <typename V, typename Root>
  C10_HOST_DEVICE void apply(V& param, V grad, const Root& root, V& first, V& second) const {
    first = first + (grad - first) * V(first_rate);
    second = second * V(beta2) + grad * grad * V(second_rate);
    param = param * V(shrink) - V(step_size) * first / (root(second) * V(root_correction) + V(eps));
  }
};

template <typename T>
struct AdagradRule {
  T lr, weight_decay, eps;

  template <typename V>
  C10_HOST_DEVICE V decayed(V grad, V param) const {
    return weight_decay == 0 ? grad : grad + param * V(weight_decay);
  }

  template <typename V>
  C10_HOST_DEVICE V stepped(V param, V decayed_grad, V root_of_sum) const {
    return param - V(lr) * decayed_grad / (root_of_sum + V(eps));
  }

  template <typename V, typename Root>
  C10_HOST_DEVICE void apply(V& param, V grad, const Root& root, V& sum) const {
    grad = decayed(grad, param);
    sum = sum + grad * grad;
    param = stepped(param, grad, root(sum));
  }
};

enum class UpdateKind : std::uint8_t { kAdam, kAdagrad, kRowwiseAdagrad };

/// The rule of either optimizer.
template <typename T>
struct UpdateRule {
  UpdateKind kind;
  AdamRule<T> adam;
  AdagradRule<T> adagrad;
};

/// Noise in [0, 1) that depends on the step and the element alone. The hash is MurmurHash3's finaliser, whose
/// 32-bit multiplications vectorise.
class RoundingNoise {
 public:
  C10_HOST_DEVICE explicit RoundingNoise(int64_t step)
      : key_(static_cast<uint32_t>(RandomStream(0).bits(step))) {}

  C10_HOST_DEVICE float operator()(uint32_t element) const {
    uint32_t x = element * 0x9e3779b9 + key_;
    x = (x ^ (x >> 16)) * 0x85ebca6b;
    x = (x ^ (x >> 13)) * 0xc2b2ae35;
    return static_cast<float>(static_cast<int32_t>(x >> 8)) * 0x1p-24F;
  }

 private:
  uint32_t key_;
};

/// One of the two neighbours of `value` in a half type of `kDigits` significant bits (8 for bfloat16, 11 for
/// float16), chosen so that the expected result is `value`. Updates smaller than the spacing then still add
/// up.
template <int kDigits>
C10_HOST_DEVICE float round_stochastically(float value, float noise) {
  // Exponents of powers of two as float32 stores them. Below `lowest` the spacing stays the same.
  constexpr int32_t lowest = kDigits == 11 ? 127 - 14 : kDigits;
  const int32_t own = (c10::bit_cast<int32_t>(value) >> 23) & 0xff;
  const int32_t spacing = (own > lowest ? own : lowest) - (kDigits - 1);
  const float steps = value * c10::bit_cast<float>((254 - spacing) << 23);
  const float below = std::floor(steps);
  return (below + (noise < steps - below ? 1.0F : 0.0F)) * c10::bit_cast<float>(spacing << 23);
}

}  // namespace sampled
