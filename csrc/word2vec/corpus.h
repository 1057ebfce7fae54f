#pragma once

#include <cstdint>
#include <cstdio>
#include <memory>
#include <vector>

namespace word2vec {

/// A text as word ids in a nameless temporary file, so that memory follows the vocabulary and the text is
/// read once. It is filled with `add` and closed with `keep`; then threads may read chunks at the same time.
class Corpus {
 public:
  static constexpr std::int32_t kDropped = -1;
  static constexpr std::int32_t kLineEnd = -2;
  static constexpr std::int64_t kChunkSize = 4096;

  Corpus();

  /// Appends kLineEnd or a word. Words are numbered from 0 as they first arrive.
  void add(std::int32_t id);

  /// Gives each word its final id, or kDropped. The final ids run from 0 without gaps.
  void keep(std::vector<std::int32_t> final_ids);

  /// How often each word occurs: by its first id before `keep`, and by its final id after.
  [[nodiscard]] const std::vector<std::int64_t>& counts() const { return counts_; }
  /// The words of the text, dropped ones included.
  [[nodiscard]] std::int64_t num_words() const { return num_words_; }
  [[nodiscard]] std::int64_t num_chunks() const { return (size_ + kChunkSize - 1) / kChunkSize; }

  /// Up to kChunkSize final ids, among them kDropped and kLineEnd.
  [[nodiscard]] std::vector<std::int32_t> read_chunk(std::int64_t chunk) const;

 private:
  void flush();

  std::unique_ptr<std::FILE, int (*)(std::FILE*)> file_;
  std::vector<std::int32_t> unwritten_;
  std::vector<std::int32_t> final_ids_;
  std::vector<std::int64_t> counts_;
  std::int64_t size_ = 0;
  std::int64_t num_words_ = 0;
};

}  // namespace word2vec
