#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace sampled::text {

/// Words with their ids and counts. Ids follow the order of arrival until `sort` is called.
class Vocabulary {
 public:
  static constexpr std::int32_t kMissing = -1;

  /// Adds `count` occurrences of `word` and returns its id.
  std::int32_t add(std::string_view word, std::int64_t count = 1);

  /// Drops the words that occur less than `min_count` times and renumbers the rest by falling count, ties in
  /// byte order. Returns the new id, or kMissing, for each old id.
  std::vector<std::int32_t> sort(std::int64_t min_count = 0);

  /// The id of `word`, or kMissing.
  [[nodiscard]] std::int32_t find(std::string_view word) const {
    return slots_[slot_of(word, key_of(word))].id;
  }

  [[nodiscard]] std::int32_t size() const { return static_cast<std::int32_t>(words_.size()); }
  [[nodiscard]] const std::vector<std::string>& words() const { return words_; }
  [[nodiscard]] const std::vector<std::int64_t>& counts() const { return counts_; }

 private:
  // With its length, the key of a short word is the word itself, so that finding it takes one visit to
  // memory.
  struct Slot {
    std::uint64_t key = 0;
    std::uint32_t length = 0;
    std::int32_t id = kMissing;
  };

  static std::uint64_t key_of(std::string_view word);
  [[nodiscard]] std::size_t slot_of(std::string_view word, std::uint64_t key) const;

  std::vector<std::string> words_;
  std::vector<std::int64_t> counts_;
  // An open-addressed table: a power of two long, and at most three quarters full.
  std::vector<Slot> slots_ = std::vector<Slot>(16);
};

}  // namespace sampled::text
