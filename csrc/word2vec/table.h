#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <utility>
#include <vector>

namespace word2vec {

/// A matrix. Copies share their numbers.
class Table {
 public:
  /// Zeros, in rows of whole cache lines.
  Table(std::int64_t rows, std::int64_t size);
  /// Numbers that are there already.
  Table(std::shared_ptr<float> values, std::int64_t rows, std::int64_t size, std::int64_t stride)
      : rows_(rows), size_(size), stride_(stride), values_(std::move(values)) {}

  /// Gives every row the small random numbers that a word starts with.
  void randomize(std::uint64_t seed) const;

  [[nodiscard]] std::span<float> row(std::int64_t id) const {
    return {values_.get() + id * stride(), static_cast<std::size_t>(size_)};
  }
  [[nodiscard]] std::int64_t rows() const { return rows_; }
  [[nodiscard]] std::int64_t size() const { return size_; }
  [[nodiscard]] std::int64_t stride() const { return stride_; }

 private:
  std::int64_t rows_;
  std::int64_t size_;
  std::int64_t stride_;
  std::shared_ptr<float> values_;
};

/// Some rows of a table as they once were.
class Backup {
 public:
  explicit Backup(const Table& table) : table_(table), is_kept_(table.rows()) {}

  /// Copies those rows that it does not have yet. -1 is no row.
  void keep(std::span<const std::int64_t> ids);
  void restore() const;

 private:
  Table table_;
  std::vector<bool> is_kept_;
  std::vector<std::pair<std::int64_t, std::vector<float>>> rows_;
};

}  // namespace word2vec
