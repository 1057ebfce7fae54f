#pragma once

#include <cstdint>
#include <vector>

#include "backends/cpu/memory.h"
#include "backends/cpu/parallel.h"

namespace sampled::cpu {

/// Positions grouped by class. Sorting gives each row of a table one owner, so sums over a class need no
/// atomics and do not depend on the thread count.
class Segments {
 public:
  explicit Segments(int64_t capacity) : keys_(capacity) {}

  /// Calls list(item, add) for each of `items`, in parallel. It may call add(c, position) `most` times, which
  /// count against the capacity. Positions must rise, from item to item and call to call, and be under 2^32.
  template <typename List>
  void add(int64_t items, int64_t most, const List& list) {
    const int64_t chunks = count_chunks(items * most);
    uint64_t* first = keys_.get() + entries_;
    std::vector<uint64_t*> ends(chunks);
    for_each_chunk(items, chunks, [&](int64_t chunk, int64_t begin, int64_t end) {
      uint64_t* next = first + begin * most;
      for (int64_t item = begin; item < end; ++item) {
        list(item, [&](int64_t c, int64_t position) {
          *next++ = static_cast<uint64_t>(c) << 32 | static_cast<uint64_t>(position);
        });
      }
      ends[chunk] = next;
    });
    for (int64_t chunk = 0; chunk < chunks; ++chunk) {
      uint64_t* own = first + items * chunk / chunks * most;
      uint64_t* place = keys_.get() + entries_;
      if (place != own) {
        std::copy(own, ends[chunk], place);
      }
      entries_ += ends[chunk] - own;
    }
  }

  /// Orders the entries by class, then position. Call it once, after the last add.
  void sort(int64_t num_classes);

  /// The number of different classes.
  int64_t size() const { return size_; }
  int64_t entries() const { return entries_; }

  /// Segment s holds the entries from first_entry(s) up to first_entry(s + 1).
  int64_t first_entry(int64_t segment) const { return starts_[segment]; }
  int64_t class_of(int64_t segment) const { return static_cast<int64_t>(keys_[starts_[segment]] >> 32); }
  uint32_t position(int64_t entry) const { return static_cast<uint32_t>(keys_[entry]); }

 private:
  /// A sort makes up to nine passes, and on a busy machine each wait for a thread can take a time slice.
  static constexpr int64_t kFewestShared = 16384;

  static int64_t count_chunks(int64_t entries) {
    return std::clamp<int64_t>(entries / kFewestShared, 1, available_threads());
  }

  /// Calls visit(chunk, begin, end) in parallel for even shares of [0, size).
  template <typename Visit>
  static void for_each_chunk(int64_t size, int64_t chunks, const Visit& visit) {
    at::parallel_for(0, chunks, 1, [&](int64_t begin, int64_t end) {
      for (int64_t chunk = begin; chunk < end; ++chunk) {
        visit(chunk, size * chunk / chunks, size * (chunk + 1) / chunks);
      }
    });
  }

  void sort_by_digit(uint64_t* to, int shift, int bits) const;
  void find_starts();

  Buffer<uint64_t> keys_;
  Buffer<uint32_t> starts_;
  int64_t entries_ = 0;
  int64_t size_ = 0;
};

}  // namespace sampled::cpu
