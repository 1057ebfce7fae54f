#include "backends/cpu/bfloat16_product.h"

#include <ATen/Context.h>
#include <ATen/native/CPUBlas.h>

#include <bit>
#include <cstdlib>
#include <vector>

#include "backends/cpu/dispatch.h"

namespace sampled::cpu {
namespace {

void by_instructions(const Bfloat16Product& p) {
  at::native::cpublas::brgemm(p.rows, p.columns, p.depth, p.depth, p.columns, p.c_stride, p.accumulate,
                              reinterpret_cast<const at::BFloat16*>(p.a),
                              reinterpret_cast<const at::BFloat16*>(p.b), p.c, /*is_vnni=*/true);
}

void by_definition(const Bfloat16Product& p) {
  const auto widen = [](uint16_t bits) { return std::bit_cast<float>(uint32_t{bits} << 16); };
  for (int64_t i = 0; i < p.rows; ++i) {
    for (int64_t j = 0; j < p.columns; ++j) {
      float sum = p.accumulate ? p.c[i * p.c_stride + j] : 0;
      for (int64_t k = 0; k < p.depth; ++k) {
        sum += widen(p.a[i * p.depth + k]) * widen(p.b[(k / 2 * p.columns + j) * 2 + k % 2]);
      }
      p.c[i * p.c_stride + j] = sum;
    }
  }
}

/// Lets the tests run this path on a processor without the instructions.
bool emulated() {
  static const bool asked = std::getenv("TORCH_SAMPLED_EMULATE_BFLOAT16") != nullptr;
  return asked;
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
  by_definition({kSize, kSize, kSize, operand.data(), operand.data(), expected.data(), kSize, true});
  try {
    by_instructions({kSize, kSize, kSize, operand.data(), operand.data(), actual.data(), kSize, true});
    finish_bfloat16_products();
  } catch (const std::exception&) {
    return false;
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
  emulated() ? by_definition(product) : by_instructions(product);
}

void finish_bfloat16_products() {
  at::native::cpublas::brgemm_release(/*is_vnni=*/!emulated());
}

}  // namespace sampled::cpu
