#include "backends/cpu/dispatch.h"

#include <ATen/Version.h>
#include <sampled/runtime.h>

namespace sampled {

cpu::InstructionSet cpu::selected_instruction_set() {
  static const InstructionSet selected = [] {
    const std::string name = at::get_cpu_capability();
    if (name == "AVX512") {
      return InstructionSet::kAvx512;
    }
    return name == "AVX2" ? InstructionSet::kAvx2 : InstructionSet::kBaseline;
  }();
  return selected;
}

std::string instruction_set() {
  switch (cpu::selected_instruction_set()) {
    case cpu::InstructionSet::kAvx512:
      return "AVX-512";
    case cpu::InstructionSet::kAvx2:
      return "AVX2";
    default:
      return "baseline";
  }
}

}  // namespace sampled
