#pragma once

#include <streambuf>
#include <string>
#include <string_view>

#include "word2vec/text/gzip.h"

namespace sampled::text {

/// The bytes of a file, plain or gzipped. It reads once, so a pipe works too.
/// Throws std::runtime_error if the file is unreadable, damaged, or packed in another way.
class InputFile : public std::streambuf {
 public:
  explicit InputFile(std::string path);

  /// Replaces `block` with the next bytes, and takes in the rest of a UTF-8 sequence, so that each block can
  /// be judged alone. It is empty at the end.
  void read_block(std::string& block);

  /// Makes `bytes` the next to be read.
  void put_back(std::string_view bytes);

  /// Throws std::runtime_error with the file's name, then `what`.
  [[noreturn]] void fail(const std::string& what) const;
  /// Prints the file's name, then `what`, on stderr.
  void note(const std::string& what) const;

 private:
  static constexpr std::streamsize kBlockBytes = 1 << 18;

  int_type underflow() override;

  std::string path_;
  GzipFile file_;
  std::string buffer_;
};

}  // namespace sampled::text
