#pragma once

#include <ATen/Parallel.h>

#include <algorithm>
#include <atomic>

namespace sampled::cpu {

/// Multiply-adds, or elements read from a cache, that take longer than waking a thread.
inline constexpr int64_t kParallelWork = 1 << 17;

inline int64_t available_threads() {
  return at::in_parallel_region() ? 1 : at::get_num_threads();
}

constexpr int64_t round_up(int64_t size, int64_t unit) {
  return (size + unit - 1) / unit * unit;
}

/// The items in a task of `work` per item.
inline int64_t grain_for(int64_t work) {
  return std::max<int64_t>(kParallelWork / std::max<int64_t>(work, 1), 1);
}

/// A task size of at most about `most`, in whole `unit`s, that gives every thread as many tasks.
inline int64_t even_share(int64_t size, int64_t most, int64_t unit) {
  const int64_t tasks = round_up(at::divup(std::max<int64_t>(size, 1), most), available_threads());
  return round_up(at::divup(std::max<int64_t>(size, 1), tasks), unit);
}

/// The first index under `size` for which is_it(index), or -1. It is quickest where there is none.
template <typename Predicate>
int64_t find_first(int64_t size, const Predicate& is_it) {
  const auto search = [&](int64_t begin, int64_t end, int64_t none) {
    for (int64_t i = begin; i < end; ++i) {
      if (is_it(i)) [[unlikely]] {
        return i;
      }
    }
    return none;
  };
  const int64_t found = at::parallel_reduce(0, size, grain_for(8), size, search,
                                            [](int64_t a, int64_t b) { return std::min(a, b); });
  return found < size ? found : -1;
}

/// Splits [0, size) into tasks of `grain` items that threads take as they come free, which evens out uneven
/// items. Each thread calls make_worker() once, for its scratch, and then worker(begin, end) for each of its
/// tasks.
template <typename MakeWorker>
void parallel_tasks(int64_t size, int64_t grain, const MakeWorker& make_worker) {
  std::atomic<int64_t> next = 0;
  const auto work = [&](int64_t /*begin*/, int64_t /*end*/) {
    auto worker = make_worker();
    for (int64_t begin = next.fetch_add(grain); begin < size; begin = next.fetch_add(grain)) {
      worker(begin, std::min(begin + grain, size));
    }
  };
  at::parallel_for(0, std::min(at::divup(size, grain), available_threads()), 1, work);
}

}  // namespace sampled::cpu
