#pragma once

#include <c10/macros/Macros.h>

#include <cstdint>

namespace sampled {

/// SplitMix64 (Steele, Lea and Flood 2014), read at any position. A number depends on the key and its counter
/// alone, so results do not depend on the thread count or the device. It passes BigCrush, as Philox does, in
/// two multiplications.
class RandomStream {
 public:
  static constexpr uint64_t kIncrement = 0x9e3779b97f4a7c15;
  static constexpr uint64_t kFirstMultiplier = 0xbf58476d1ce4e5b9;
  static constexpr uint64_t kSecondMultiplier = 0x94d049bb133111eb;

  C10_HOST_DEVICE explicit RandomStream(uint64_t key) : key_(key) {}

  C10_HOST_DEVICE uint64_t bits(uint64_t counter) const {
    uint64_t x = key_ + (counter + 1) * kIncrement;
    x = (x ^ (x >> 30)) * kFirstMultiplier;
    x = (x ^ (x >> 27)) * kSecondMultiplier;
    return x ^ (x >> 31);
  }

  /// In [0, 1).
  C10_HOST_DEVICE double uniform(uint64_t counter) const {
    return static_cast<double>(static_cast<int64_t>(bits(counter) >> 11)) * 0x1p-53;
  }

  /// The same with the 24 bits of a float.
  C10_HOST_DEVICE float fraction(uint64_t counter) const {
    return static_cast<float>(static_cast<int32_t>(bits(counter) >> 40)) * 0x1p-24F;
  }

  /// An unrelated stream for each index.
  C10_HOST_DEVICE RandomStream split(uint64_t index) const { return RandomStream(bits(index)); }

 private:
  uint64_t key_;
};

}  // namespace sampled
