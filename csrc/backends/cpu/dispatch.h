// Chooses among the copies of a kernel. Every file in kernels/ is compiled once per instruction set, into the
// namespace sampled::cpu::CPU_CAPABILITY.
#pragma once

#include <cstdint>

namespace sampled::cpu {

enum class InstructionSet : std::uint8_t { kBaseline, kAvx2, kAvx512 };

/// The widest set that ATen itself uses, so that ATEN_CPU_CAPABILITY governs both libraries.
InstructionSet selected_instruction_set();

}  // namespace sampled::cpu

#if defined(__x86_64__)

/// Declares a kernel in the namespace of each instruction set. Use it inside sampled::cpu.
#define SAMPLED_DECLARE_KERNEL(...) \
  namespace DEFAULT {               \
  __VA_ARGS__;                      \
  }                                 \
  namespace AVX2 {                  \
  __VA_ARGS__;                      \
  }                                 \
  namespace AVX512 {                \
  __VA_ARGS__;                      \
  }

/// The copy of a kernel that suits this processor: SAMPLED_KERNEL(name)(arguments).
#define SAMPLED_KERNEL(name)                                             \
  (selected_instruction_set() == InstructionSet::kAvx512 ? &AVX512::name \
   : selected_instruction_set() == InstructionSet::kAvx2 ? &AVX2::name   \
                                                         : &DEFAULT::name)

#else

#define SAMPLED_DECLARE_KERNEL(...) \
  namespace DEFAULT {               \
  __VA_ARGS__;                      \
  }
#define SAMPLED_KERNEL(name) (&DEFAULT::name)

#endif
