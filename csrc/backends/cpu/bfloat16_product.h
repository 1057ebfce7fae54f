// The processor's bfloat16 matrix instructions (AMX or AVX512-BF16), by way of ATen.
#pragma once

#include <cstdint>

namespace sampled::cpu {

/// Whether products of bfloat16 operands should go through bfloat16_product.
bool has_bfloat16_product();

/// c [rows, columns] = a [rows, depth] x b, for an even depth. b holds pairs of rows interleaved, as
/// [depth / 2, columns, 2]. All three are contiguous.
struct Bfloat16Product {
  int64_t rows, columns, depth;
  const void* a;
  const void* b;
  float* c;
};

void bfloat16_product(const Bfloat16Product& product);

/// Gives back the registers that a run of products on this thread has claimed.
void finish_bfloat16_products();

}  // namespace sampled::cpu
