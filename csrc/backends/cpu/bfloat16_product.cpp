#include "backends/cpu/bfloat16_product.h"

#include <ATen/Context.h>
#include <ATen/native/CPUBlas.h>
#include <c10/util/env.h>

#include <algorithm>
#include <cstring>
#include <vector>

#include "backends/cpu/dispatch.h"

namespace sampled::cpu {
namespace {

void by_instructions(const Bfloat16Product& p) {
  at::native::cpublas::brgemm(p.rows, p.columns, p.depth, p.depth, p.columns, p.columns, /*add_C=*/false,
                              static_cast<const at::BFloat16*>(p.a), static_cast<const at::BFloat16*>(p.b),
                              p.c, /*is_vnni=*/true);
}

void by_definition(const Bfloat16Product& p) {
  const auto element = [](const void* numbers, int64_t i) {
    at::BFloat16 number;
    std::memcpy(&number.x, static_cast<const uint16_t*>(numbers) + i, sizeof(number));
    return static_cast<float>(number);
  };
  for (int64_t i = 0; i < p.rows; ++i) {
    float* sums = p.c + i * p.columns;
    std::fill_n(sums, p.columns, 0);
    for (int64_t k = 0; k < p.depth; ++k) {
      const float left = element(p.a, i * p.depth + k);
      for (int64_t j = 0; j < p.columns; ++j) {
        sums[j] += left * element(p.b, (k / 2 * p.columns + j) * 2 + k % 2);
      }
    }
  }
}

/// The tests run this path in plain loops on a processor without the instructions. With the value "free", the
/// products are only cleared, so that a benchmark can time all the rest.
const std::optional<std::string>& emulation() {
  static const std::optional asked = c10::utils::get_env("TORCH_SAMPLED_EMULATE_BFLOAT16");
  return asked;
}

bool emulated() {
  return emulation().has_value();
}

/// A LibTorch may lack the kernel for a processor that has the instructions, so one product is tried first.
bool instructions_work() {
#ifdef __x86_64__
  if (selected_instruction_set() != InstructionSet::kAvx512 || !__builtin_cpu_supports("avx512bf16")) {
    return false;
  }
  constexpr int64_t kSize = 64;
  std::vector<uint16_t> operand(kSize * kSize);
  for (size_t i = 0; i < operand.size(); ++i) {
    operand[i] = at::BFloat16(static_cast<float>(i % 13)).x;
  }
  std::vector<float> actual(kSize * kSize, 1);
  std::vector<float> expected = actual;
  by_definition({kSize, kSize, kSize, operand.data(), operand.data(), expected.data()});
  try {
    by_instructions({kSize, kSize, kSize, operand.data(), operand.data(), actual.data()});
    finish_bfloat16_products();
  } catch (const std::exception&) {
    actual.clear();
  }
  if (actual != expected) {
    TORCH_WARN(
        "torch-sampled multiplies in float32, which is slower, because this LibTorch has no bfloat16 "
        "products for this processor.");
  }
  return actual == expected;
#else
  return false;
#endif
}

}  // namespace

bool has_bfloat16_product() {
  if (emulated() || !at::globalContext().userEnabledMkldnn()) {
    return emulated();
  }
  static const bool work = instructions_work();
  return work;
}

void bfloat16_product(const Bfloat16Product& product) {
  if (!emulated()) {
    by_instructions(product);
  } else if (emulation() == "free") {
    std::fill_n(product.c, product.rows * product.columns, 0);
  } else {
    by_definition(product);
  }
}

void finish_bfloat16_products() {
  at::native::cpublas::brgemm_release(/*is_vnni=*/!emulated());
}

}  // namespace sampled::cpu
