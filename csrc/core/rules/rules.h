// The list of the rules. Back ends visit it, so they cannot forget one.
#pragma once

#include <c10/util/ArrayRef.h>

#include <cstring>
#include <variant>
#include <vector>

#include "core/rules/importance_sampled.h"
#include "core/rules/nce.h"
#include "core/rules/negative_sampling.h"
#include "core/rules/sampled_softmax.h"

namespace sampled::losses {

using Rule = std::variant<SampledSoftmax, ImportanceSampled, Nce, NegativeSampling>;

/// std::visit for a device, which cannot throw.
template <typename Visit, typename... Rules>
C10_HOST_DEVICE C10_ALWAYS_INLINE void with_rule(const std::variant<Rules...>& rule, const Visit& visit) {
  ((std::holds_alternative<Rules>(rule) ? visit(*std::get_if<Rules>(&rule)) : void()), ...);
}

inline const char* name_of(const Rule& rule) {
  return std::visit([](const auto& own) { return own.kName; }, rule);
}

template <typename Own>
inline constexpr size_t kNumOptions =
    sizeof(Own) / sizeof(double);  // NOLINT(bugprone-sizeof-expression): an empty rule has none.

/// A rule as an op's schema can hold it: its place in the list, and then its options. Exported graphs store
/// these numbers, so a new rule or option goes last, and an option's default must change nothing.
inline std::vector<double> to_numbers(const Rule& rule) {
  std::vector numbers{static_cast<double>(rule.index())};
  with_rule(rule, [&]<typename Own>(const Own& own) {
    numbers.resize(1 + kNumOptions<Own>);
    std::memcpy(numbers.data() + 1, &own, kNumOptions<Own> * sizeof(double));
  });
  return numbers;
}

/// Options that `numbers` lacks take their defaults.
template <size_t kIndex = 0>
Rule from_numbers(c10::ArrayRef<double> numbers) {
  if constexpr (kIndex == std::variant_size_v<Rule>) {
    TORCH_CHECK(false, "No loss has the rule ", numbers, ". If a newer torch-sampled exported it, upgrade.");
  } else {
    using Own = std::variant_alternative_t<kIndex, Rule>;
    if (numbers.empty() || numbers[0] != kIndex || numbers.size() > 1 + kNumOptions<Own>) {
      return from_numbers<kIndex + 1>(numbers);
    }
    Own own;
    if constexpr (kNumOptions<Own> > 0) {
      std::memcpy(static_cast<void*>(&own), numbers.data() + 1, (numbers.size() - 1) * sizeof(double));
    }
    return own;
  }
}

}  // namespace sampled::losses
