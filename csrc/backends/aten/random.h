#pragma once

#include "backends/aten/support.h"
#include "core/random.h"

namespace sampled::aten {

/// The high bits of int64 elements that stand for unsigned ones.
inline Tensor shifted_right(const Tensor& x, unsigned bits) {
  return x.bitwise_right_shift(int64_t{bits}).bitwise_and_(static_cast<int64_t>(~uint64_t{0} >> bits));
}

/// RandomStream for tensors of keys and counters, which broadcast. Products of int64 wrap around.
struct RandomStreams {
  Tensor keys;

  Tensor bits(const Tensor& counters) const {
    const Tensor x = counters.add(1).mul_(static_cast<int64_t>(RandomStream::kIncrement)).add(keys);
    x.bitwise_xor_(shifted_right(x, 30)).mul_(static_cast<int64_t>(RandomStream::kFirstMultiplier));
    x.bitwise_xor_(shifted_right(x, 27)).mul_(static_cast<int64_t>(RandomStream::kSecondMultiplier));
    return x.bitwise_xor_(shifted_right(x, 31));
  }

  Tensor uniform(const Tensor& counters) const {
    return shifted_right(bits(counters), 11).to(at::kDouble).mul_(0x1p-53);
  }

  Tensor fraction(const Tensor& counters) const {
    return shifted_right(bits(counters), 40).to(at::kFloat).mul_(0x1p-24);
  }

  RandomStreams split(const Tensor& indices) const { return {bits(indices)}; }
};

}  // namespace sampled::aten
