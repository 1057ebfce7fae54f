#include "backends/cpu/segments.h"

#include <bit>
#include <numeric>
#include <utility>

namespace sampled::cpu {
namespace {

constexpr int kMostDigitBits = 11;  // More buckets than this spill the write cursors out of the first cache.
constexpr int64_t kSmallestRadix = 256;  // Below it, clearing the buckets costs more than comparing.
constexpr int64_t kKeysInLine = 8;

}  // namespace

/// A stable counting sort by `bits` bits from `shift` up. Each thread counts and then moves its own chunk.
void Segments::sort_by_digit(uint64_t* to, int shift, int bits) const {
  const int64_t buckets = int64_t{1} << bits;
  const int64_t chunks = count_chunks(entries_);
  std::vector<uint32_t> cursors(chunks * buckets);
  const auto for_each_key = [&](const auto& visit) {
    for_each_chunk(entries_, chunks, [&](int64_t chunk, int64_t begin, int64_t end) {
      uint32_t* own = &cursors[chunk * buckets];
      std::for_each(keys_.get() + begin, keys_.get() + end,
                    [=](uint64_t key) { visit(own[(key >> shift) & (buckets - 1)], key); });
    });
  };
  for_each_key([](uint32_t& count, uint64_t /*key*/) { ++count; });
  uint32_t total = 0;
  for (int64_t bucket = 0; bucket < buckets; ++bucket) {
    for (int64_t chunk = 0; chunk < chunks; ++chunk) {
      total += std::exchange(cursors[chunk * buckets + bucket], total);
    }
  }
  // The processor cannot follow so many runs of writes by itself.
  for_each_key([to](uint32_t& cursor, uint64_t key) {
    uint64_t* place = to + cursor++;
    __builtin_prefetch(place + kKeysInLine, 1, 2);
    *place = key;
  });
}

void Segments::find_starts() {
  starts_ = Buffer<uint32_t>(entries_ + 1);
  const int64_t chunks = count_chunks(entries_);
  const auto starts_at = [keys = keys_.get()](int64_t entry) {
    return entry == 0 || keys[entry] >> 32 != keys[entry - 1] >> 32 ? 1 : 0;
  };
  std::vector<int64_t> before(chunks + 1);
  for_each_chunk(entries_, chunks, [&](int64_t chunk, int64_t begin, int64_t end) {
    int64_t found = 0;
    for (int64_t entry = begin; entry < end; ++entry) {
      found += starts_at(entry);
    }
    before[chunk + 1] = found;
  });
  std::partial_sum(before.begin(), before.end(), before.begin());
  for_each_chunk(entries_, chunks, [&](int64_t chunk, int64_t begin, int64_t /*end*/) {
    const uint32_t* last = starts_.get() + before[chunk + 1];
    // Every entry is written and only a start is kept, because a branch here could not be predicted.
    for (uint32_t* next = starts_.get() + before[chunk]; next != last; next += starts_at(begin++)) {
      *next = static_cast<uint32_t>(begin);
    }
  });
  size_ = before.back();
  starts_[size_] = static_cast<uint32_t>(entries_);
}

void Segments::sort(int64_t num_classes) {
  if (entries_ < kSmallestRadix) {
    std::sort(keys_.get(), keys_.get() + entries_);
  } else if (!std::is_sorted(keys_.get(), keys_.get() + entries_)) {
    const auto bits = static_cast<int>(std::bit_width(static_cast<uint64_t>(num_classes - 1)));
    const auto digit = static_cast<int>(at::divup(bits, at::divup(bits, kMostDigitBits)));
    for (int shift = 0; shift < bits; shift += digit) {
      Buffer<uint64_t> sorted(entries_ + kKeysInLine);
      sort_by_digit(sorted.get(), 32 + shift, digit);
      keys_ = std::move(sorted);
    }
  }
  find_starts();
}

}  // namespace sampled::cpu
