#include "word2vec/text/vocabulary.h"

#include <algorithm>
#include <array>
#include <bit>
#include <cstring>
#include <utility>

namespace sampled::text {

std::uint64_t Vocabulary::key_of(std::string_view word) {
  if (word.empty() || word.size() > sizeof(Slot::key)) {
    return std::hash<std::string_view>{}(word);
  }
  // Pieces that may overlap cover the word, without a loop whose length would be mispredicted.
  std::array<std::uint32_t, 2> halves{};
  if (word.size() >= 4) {
    std::memcpy(&halves[0], &word.front(), 4);
    std::memcpy(&halves[1], &word.back() - 3, 4);
  } else {
    const auto byte = [&](std::size_t at) { return std::uint32_t{static_cast<unsigned char>(word[at])}; };
    halves[0] = byte(0) << 16 | byte(word.size() / 2) << 8 | byte(word.size() - 1);
  }
  return std::uint64_t{halves[0]} << 32 | halves[1];
}

std::size_t Vocabulary::slot_of(std::string_view word, std::uint64_t key) const {
  const std::size_t mask = slots_.size() - 1;
  const std::uint64_t hash = (key ^ key >> 29) * 0x9e3779b97f4a7c15;
  for (std::size_t at = hash >> std::countl_zero(mask);; at = (at + 1) & mask) {
    const Slot& slot = slots_[at];
    if (slot.id == kMissing || (slot.key == key && slot.length == static_cast<std::uint32_t>(word.size()) &&
                                (word.size() <= sizeof(Slot::key) || words_[slot.id] == word))) {
      return at;
    }
  }
}

std::int32_t Vocabulary::add(std::string_view word, std::int64_t count) {
  const std::uint64_t key = key_of(word);
  Slot& slot = slots_[slot_of(word, key)];
  if (slot.id != kMissing) {
    counts_[slot.id] += count;
    return slot.id;
  }
  slot = {.key = key, .length = static_cast<std::uint32_t>(word.size()), .id = size()};
  words_.emplace_back(word);
  counts_.push_back(count);
  if (4 * words_.size() > 3 * slots_.size()) {
    slots_.assign(2 * slots_.size(), {});
    for (std::int32_t id = 0; const std::string& old : words_) {
      slots_[slot_of(old, key_of(old))] = {
          .key = key_of(old), .length = static_cast<std::uint32_t>(old.size()), .id = id++};
    }
  }
  return size() - 1;
}

std::vector<std::int32_t> Vocabulary::sort(std::int64_t min_count) {
  std::vector<std::int32_t> kept;
  for (std::int32_t id = 0; id < size(); ++id) {
    if (counts_[id] >= min_count) {
      kept.push_back(id);
    }
  }
  std::ranges::sort(kept, [&](std::int32_t a, std::int32_t b) {
    return counts_[a] != counts_[b] ? counts_[a] > counts_[b] : words_[a] < words_[b];
  });
  Vocabulary sorted;
  std::vector<std::int32_t> new_ids(words_.size(), kMissing);
  for (const std::int32_t id : kept) {
    new_ids[id] = sorted.add(words_[id], counts_[id]);
  }
  *this = std::move(sorted);
  return new_ids;
}

}  // namespace sampled::text
