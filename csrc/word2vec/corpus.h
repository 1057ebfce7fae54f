#pragma once

#include <cstdint>
#include <cstdio>
#include <memory>
#include <vector>

#include "word2vec/text/tokens.h"
#include "word2vec/text/vocabulary.h"

namespace word2vec {

/// A text as word ids in a nameless temporary file, so that memory follows the vocabulary and the text is
/// read once. It is filled with `add` and closed with `keep`; then threads may read chunks at the same time.
class Corpus {
 public:
  static constexpr std::int32_t kDropped = -1;
  static constexpr std::int32_t kLineEnd = -2;

  Corpus();

  /// Appends kLineEnd or a word. Words are numbered from 0 as they first arrive.
  void add(std::int32_t id);

  /// Gives each word its row in the tables, or kDropped.
  void keep(std::vector<std::int32_t> rows);

  /// How often each word occurs, by the id that `add` got.
  [[nodiscard]] const std::vector<std::int64_t>& counts() const { return counts_; }
  /// The words of the text, dropped ones included.
  [[nodiscard]] std::int64_t num_words() const { return num_words_; }
  [[nodiscard]] std::int64_t num_lines() const { return num_lines_; }
  [[nodiscard]] std::int64_t num_chunks() const { return std::ssize(chunk_starts_) - 1; }

  /// Whether any line has two words that are not dropped.
  [[nodiscard]] bool has_pair() const;

  /// Some thousand rows, among them kDropped and kLineEnd. Only a line of over 10,000 words may be cut.
  [[nodiscard]] std::vector<std::int32_t> read_chunk(std::int64_t chunk) const;

 private:
  void flush();

  std::unique_ptr<std::FILE, int (*)(std::FILE*)> file_;
  std::vector<std::int32_t> unwritten_;
  std::vector<std::int32_t> rows_;
  std::vector<std::int64_t> counts_;
  std::vector<std::int64_t> chunk_starts_ = {0};  // The last is the end of the file.
  std::int64_t num_words_ = 0;
  std::int64_t num_lines_ = 0;
};

/// Adds the words and lines of text files to an empty corpus, and returns the words by their ids. It calls
/// `report` after every million words.
sampled::text::Vocabulary read_text(const std::vector<std::string>& paths,
                                    const sampled::text::ReadOptions& options, Corpus& corpus,
                                    const std::function<void()>& report);

/// A word such as 12,345,678 if most words are like it, as when lists of items are taken for words. Else "".
std::string find_unsplit_list(const sampled::text::Vocabulary& vocabulary);

}  // namespace word2vec
