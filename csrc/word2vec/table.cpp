#include "word2vec/table.h"

#include <sys/mman.h>

#include <algorithm>
#include <stdexcept>
#include <string>

#include "core/random.h"

namespace word2vec {

Table::Table(std::int64_t rows, std::int64_t size)
    : rows_(rows), size_(size), stride_((size + 15) / 16 * 16) {
  const std::size_t bytes = rows * stride() * sizeof(float);
  void* memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED) {
    throw std::runtime_error("there is no memory for " + std::to_string(rows) + " vectors of " +
                             std::to_string(size) + " numbers. Lower the size, or keep fewer words.");
  }
#ifdef MADV_HUGEPAGE
  // Rows are visited at random, and on small pages most visits would miss the TLB.
  madvise(memory, bytes, MADV_HUGEPAGE);
#endif
  values_.reset(static_cast<float*>(memory), [bytes](float* values) { munmap(values, bytes); });
}

void Table::randomize(std::uint64_t seed) const {
  const sampled::RandomStream random(seed);
  for (std::int64_t id = 0, counter = 0; id < rows_; ++id) {
    for (float& value : row(id)) {
      value = static_cast<float>((2 * random.uniform(counter++) - 1) / static_cast<double>(size_));
    }
  }
}

void Backup::keep(std::span<const std::int64_t> ids) {
  for (const std::int64_t id : ids) {
    if (id >= 0 && !is_kept_[id]) {
      rows_.emplace_back(id, std::vector(table_.row(id).begin(), table_.row(id).end()));
      is_kept_[id] = true;
    }
  }
}

void Backup::restore() const {
  for (const auto& [id, row] : rows_) {
    std::ranges::copy(row, table_.row(id).begin());
  }
}

}  // namespace word2vec
