#include "backends/cpu/memory.h"

#include <c10/core/Allocator.h>
#include <c10/core/impl/alloc_cpu.h>
#include <pthread.h>
#include <sampled/runtime.h>
#include <sys/mman.h>

#include <bit>
#include <cstdlib>
#include <mutex>
#include <vector>

namespace sampled::cpu {
namespace {

#ifdef __SANITIZE_ADDRESS__
// Rounded and reused blocks would hide faults from the sanitizer.
constexpr size_t kSmallestPooled = SIZE_MAX;
#else
constexpr size_t kSmallestPooled = size_t{32} << 10;  // malloc reuses smaller blocks itself.
#endif
constexpr size_t kHugePage = size_t{2} << 20;
constexpr size_t kMostBytesKept = size_t{512} << 20;
constexpr size_t kMostBlocksKept = 512;

/// Stands in front of the memory that the caller gets.
struct alignas(64) Block {
  size_t capacity;
};

bool is_mapped(size_t capacity) {
  return capacity >= std::max(kHugePage, kSmallestPooled);
}

Block* create_block(size_t capacity) {
  if (!is_mapped(capacity)) {
    return new (c10::alloc_cpu(capacity)) Block{capacity};
  }
  void* memory = mmap(nullptr, capacity, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  TORCH_CHECK_WITH(OutOfMemoryError, memory != MAP_FAILED, "torch_sampled: cannot allocate ", capacity,
                   " bytes.");
#ifdef MADV_HUGEPAGE
  madvise(memory, capacity, MADV_HUGEPAGE);
#endif
  return new (memory) Block{capacity};
}

void destroy_block(Block* block) {
  if (is_mapped(block->capacity)) {
    munmap(block, block->capacity);
  } else {
    c10::free_cpu(block);
  }
}

class Pool {
 public:
  /// Never destroyed, because tensors may be freed while the program exits.
  static Pool& instance() {
    static Pool* const pool = new Pool;
    return *pool;
  }

  /// The smallest idle block that is large enough and at most twice too large, or null.
  Block* take(size_t bytes) {
    const std::scoped_lock lock(mutex_);
    auto best = idle_.end();
    for (auto it = idle_.begin(); it != idle_.end(); ++it) {
      const size_t capacity = (*it)->capacity;
      // Of equals, the one released last is the likeliest to be in a cache.
      if (capacity >= bytes && capacity / 2 <= bytes &&
          (best == idle_.end() || capacity <= (*best)->capacity)) {
        best = it;
      }
    }
    if (best == idle_.end()) {
      return nullptr;
    }
    Block* block = *best;
    idle_.erase(best);
    idle_bytes_ -= block->capacity;
    return block;
  }

  void keep(Block* block) {
    const std::scoped_lock lock(mutex_);
    shrink(kMostBytesKept - block->capacity, kMostBlocksKept - 1);
    idle_.push_back(block);
    idle_bytes_ += block->capacity;
  }

  size_t clear() {
    const std::scoped_lock lock(mutex_);
    const size_t bytes = idle_bytes_;
    shrink(0, 0);
    return bytes;
  }

 private:
  Pool() {
    idle_.reserve(kMostBlocksKept);
    // A data loader may fork while another thread holds the lock.
    const auto unlock = [] { instance().mutex_.unlock(); };
    pthread_atfork([] { instance().mutex_.lock(); }, unlock, unlock);
  }

  void shrink(size_t bytes, size_t blocks) {
    while (idle_bytes_ > bytes || idle_.size() > blocks) {
      idle_bytes_ -= idle_.front()->capacity;
      destroy_block(idle_.front());
      idle_.erase(idle_.begin());
    }
  }

  std::mutex mutex_;
  std::vector<Block*> idle_;  // Oldest first.
  size_t idle_bytes_ = 0;
};

struct PoolAllocator final : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    void* memory = acquire(bytes);
    return {memory, memory, &release, c10::Device(c10::kCPU)};
  }
  c10::DeleterFnPtr raw_deleter() const override { return &release; }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    default_copy_data(to, from, bytes);
  }
};

}  // namespace

void* acquire(size_t bytes) {
  TORCH_CHECK_WITH(OutOfMemoryError, bytes < SIZE_MAX / 4, "torch_sampled: cannot allocate ", bytes,
                   " bytes.");
  size_t capacity = bytes + sizeof(Block);
  if (capacity >= kSmallestPooled) {
    if (Block* block = Pool::instance().take(capacity)) {
      return block + 1;
    }
    // A sparse gradient's size varies from step to step; slack lets one block serve them all.
    const size_t unit =
        is_mapped(capacity) ? std::max(std::bit_floor(capacity) / 8, kHugePage) : kSmallestPooled;
    capacity = (capacity + unit - 1) / unit * unit;
  }
  return create_block(capacity) + 1;
}

void release(void* block) noexcept {
  Block* header = static_cast<Block*>(block) - 1;
  if (header->capacity >= kSmallestPooled && header->capacity <= kMostBytesKept) {
    Pool::instance().keep(header);
  } else {
    destroy_block(header);
  }
}

c10::Allocator* pool_allocator() {
  static auto* const allocator = new PoolAllocator;
  return allocator;
}

}  // namespace sampled::cpu

int64_t sampled::release_scratch() {
  return static_cast<int64_t>(cpu::Pool::instance().clear());
}
