#pragma once

#include <cstdint>
#include <cstdio>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <system_error>

#include "word2vec/text/decoder.h"
#include "word2vec/text/tokens.h"

struct z_stream_s;

namespace sampled::text {

/// Reads a file, plain or gzipped, once, so a pipe works too. A view lasts until the next call that reads.
/// Throws std::system_error if the file is unreadable, and std::runtime_error if it is not what it should be.
class InputFile {
 public:
  /// With `options` it gives valid UTF-8. Without, it gives the bytes, unless they are marked as UTF-16
  /// or 32.
  explicit InputFile(std::string path, std::optional<ReadOptions> options = std::nullopt);

  /// What comes next: `size` bytes or more, unless the file ends first.
  std::string_view peek(std::size_t size = 1);
  /// What comes before the next of two bytes, which is looked for from the place `from` on.
  std::string_view peek_to(char one, char other, std::size_t from = 0);
  void skip(std::size_t size) { start_ = std::min(start_ + size, text_.size()); }
  /// The next line without its LF, CRLF or CR.
  std::optional<std::string_view> read_line();

  /// Throws std::runtime_error with the file's name, then `what`.
  [[noreturn]] void fail(const std::string& what) const { throw std::runtime_error(path_ + " " + what); }

 private:
  bool read_block(std::string& bytes);
  bool unpack_block();
  void decode_block();

  std::string path_;
  ReadOptions options_;
  std::unique_ptr<std::FILE, int (*)(std::FILE*)> file_;
  std::shared_ptr<z_stream_s> gzip_;
  std::optional<Decoder> decoder_;
  std::string packed_, bytes_, text_;  // The three stages.
  std::size_t start_ = 0;              // Of what is left of text_.
  bool ended_ = false;
  std::int64_t line_ = 1;  // At the end of text_.
  std::int64_t replaced_ = 0;
};

}  // namespace sampled::text
