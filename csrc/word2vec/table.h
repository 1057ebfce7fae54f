#pragma once

#include <cstdint>
#include <memory>
#include <span>

namespace word2vec {

/// A matrix that starts as zeros, in rows of whole cache lines. Copies share their numbers.
class Table {
 public:
  Table(std::int64_t rows, std::int64_t size);

  /// Gives every row the small random numbers that a word starts with.
  void randomize(std::uint64_t seed) const;

  [[nodiscard]] std::span<float> row(std::int64_t id) const {
    return {values_.get() + id * stride(), static_cast<std::size_t>(size_)};
  }
  [[nodiscard]] std::int64_t rows() const { return rows_; }
  [[nodiscard]] std::int64_t size() const { return size_; }
  [[nodiscard]] std::int64_t stride() const { return (size_ + 15) / 16 * 16; }

 private:
  std::int64_t rows_;
  std::int64_t size_;
  std::shared_ptr<float> values_;
};

}  // namespace word2vec
