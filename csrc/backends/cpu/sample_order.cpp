#include "backends/cpu/sample_order.h"

#include <bit>

namespace sampled::cpu {

void SampleOrder::merge_repeats(std::span<const int64_t> samples) {
  constexpr uint32_t kFree = UINT32_MAX;
  const auto bits = static_cast<int>(std::bit_width(samples.size())) + 1;
  columns_.assign(size_t{1} << bits, kFree);
  classes_.clear();
  slots_.clear();
  originals_.clear();
  repeated_slots_.clear();
  for (uint32_t slot = 0; slot < samples.size(); ++slot) {
    const int64_t c = samples[slot];
    if (c < 0) {
      continue;
    }
    size_t at = static_cast<uint64_t>(c) * 0x9e3779b97f4a7c15 >> (64 - bits);
    while (columns_[at] != kFree && classes_[columns_[at]] != c) {
      at = (at + 1) & (columns_.size() - 1);
    }
    if (columns_[at] == kFree) {
      columns_[at] = static_cast<uint32_t>(classes_.size());
      classes_.push_back(c);
      slots_.push_back(slot);
    } else {
      originals_.push_back(columns_[at]);
      repeated_slots_.push_back(slot);
    }
  }
  for (const uint32_t slot : repeated_slots_) {
    classes_.push_back(samples[slot]);
    slots_.push_back(slot);
  }
}

}  // namespace sampled::cpu
