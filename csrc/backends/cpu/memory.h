// Scratch memory that outlives a call. The first touch of a fresh page costs ten times a write to a used one,
// and malloc returns large blocks to the system at once, so a training step would pay that price every time.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>

namespace c10 {
struct Allocator;
}

namespace sampled::cpu {

/// Uninitialised memory, aligned to a cache line, from a bounded pool that all threads share.
void* acquire(size_t bytes);
void release(void* block) noexcept;

/// The same pool, for tensors.
c10::Allocator* pool_allocator();

/// An uninitialised array from the pool.
template <typename T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(int64_t size) : block_(acquire(static_cast<size_t>(size) * sizeof(T))) {}

  T* get() const { return static_cast<T*>(block_.get()); }
  T& operator[](int64_t i) const { return get()[i]; }

 private:
  struct Release {
    void operator()(void* block) const { release(block); }
  };
  std::unique_ptr<void, Release> block_;
};

}  // namespace sampled::cpu
