#include "backends/cpu/bfloat16_product.h"

#include <ATen/Context.h>
#include <ATen/native/CPUBlas.h>
#include <c10/util/env.h>

#ifdef __x86_64__
#include <cpuid.h>
#endif

#include <algorithm>
#include <array>
#include <cstring>
#include <vector>

#include "backends/cpu/dispatch.h"

namespace sampled::cpu {
namespace {

void by_instructions(const Bfloat16Product& p) {
  at::native::cpublas::brgemm(p.rows, p.columns, p.depth, p.depth, p.stride, p.stride, /*add_C=*/false,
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
    float* sums = p.c + i * p.stride;
    std::fill_n(sums, p.columns, 0);
    for (int64_t k = 0; k < p.depth; ++k) {
      const float left = element(p.a, i * p.depth + k);
      for (int64_t j = 0; j < p.columns; ++j) {
        sums[j] += left * element(p.b, (k / 2 * p.stride + j) * 2 + k % 2);
      }
    }
  }
}

/// The tests set TORCH_SAMPLED_EMULATE_BFLOAT16, to run the path for AMX in plain loops on any processor.
bool emulated() {
  static const bool asked = c10::utils::get_env("TORCH_SAMPLED_EMULATE_BFLOAT16").has_value();
  return asked;
}

bool has_instructions() {
#ifdef __x86_64__
  return selected_instruction_set() == InstructionSet::kAvx512 && __builtin_cpu_supports("avx512bf16");
#else
  return false;
#endif
}

bool has_amx() {
#ifdef __x86_64__
  std::array<unsigned, 4> registers{};
  __get_cpuid_count(7, 0, &registers[0], &registers[1], &registers[2], &registers[3]);
  return (registers[3] >> 22 & 1) != 0;
#else
  return false;
#endif
}

/// A LibTorch may lack the kernel for a processor that has the instructions, so one product is tried first.
bool library_works() {
  constexpr int64_t kSize = 64;
  std::vector<uint16_t> operand(kSize * kSize);
  for (size_t i = 0; i < operand.size(); ++i) {
    operand[i] = at::BFloat16(static_cast<float>(i % 13)).x;
  }
  std::vector<float> actual(kSize * kSize, 1);
  std::vector<float> expected = actual;
  by_definition({kSize, kSize, kSize, kSize, operand.data(), operand.data(), expected.data()});
  try {
    by_instructions({kSize, kSize, kSize, kSize, operand.data(), operand.data(), actual.data()});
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
}

}  // namespace

bool has_bfloat16_product() {
  if (emulated() || !at::globalContext().userEnabledMkldnn()) {
    return emulated();
  }
  static const bool work = has_own_bfloat16_product() || (has_instructions() && library_works());
  return work;
}

bool has_own_bfloat16_product() {
  static const bool own = !emulated() && has_instructions() && !has_amx();
  return own;
}

void bfloat16_product(const Bfloat16Product& product) {
  (emulated() ? by_definition : by_instructions)(product);
}

void finish_bfloat16_products() {
  at::native::cpublas::brgemm_release(/*is_vnni=*/!emulated());
}

}  // namespace sampled::cpu
