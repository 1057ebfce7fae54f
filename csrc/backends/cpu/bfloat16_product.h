// The processor's bfloat16 matrix instructions (AMX or AVX512-BF16).
#pragma once

#include <cstdint>

namespace sampled::cpu {

/// Whether products of bfloat16 operands should be taken in bfloat16.
bool has_bfloat16_product();

/// Whether the kernels then use AVX512-BF16 themselves. Otherwise they call bfloat16_product, which is ATen's
/// code for AMX.
bool has_own_bfloat16_product();

/// c [rows, columns] = a [rows, depth] x b, for an even depth. b holds pairs of rows interleaved, as
/// [depth / 2, columns, 2]. a is contiguous, and the rows of b and c have room for `stride` columns.
struct Bfloat16Product {
  int64_t rows, columns, depth, stride;
  const void* a;
  const void* b;
  float* c;
};

void bfloat16_product(const Bfloat16Product& product);

/// Gives back the registers that a run of products on this thread has claimed.
void finish_bfloat16_products();

}  // namespace sampled::cpu
