#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace sampled::cpu {

/// The columns that a group's samples take when the group multiplies. A draw with replacement repeats its
/// frequent classes, often in a tenth of its slots, and one product serves all slots of a class. So each
/// class comes once, in the order of first appearance, and then come the repeats. Empty slots take no column.
class SampleOrder {
 public:
  void merge_repeats(std::span<const int64_t> samples);

  /// The class of each column.
  std::span<const int64_t> classes() const { return classes_; }
  std::span<const int64_t> distinct() const { return classes().first(classes_.size() - originals_.size()); }

  /// For each repeat, the first column of its class.
  std::span<const uint32_t> originals() const { return originals_; }

  int64_t slot(int64_t column) const { return slots_[column]; }

 private:
  std::vector<int64_t> classes_;
  std::vector<uint32_t> slots_;
  std::vector<uint32_t> originals_;
  std::vector<uint32_t> repeated_slots_;
  std::vector<uint32_t> columns_;  // A hash table from class to column.
};

}  // namespace sampled::cpu
