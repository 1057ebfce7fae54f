#pragma once

#include <memory>
#include <streambuf>
#include <string>
#include <string_view>

struct gzFile_s;

namespace sampled::text {

/// The bytes of a file, plain or gzipped. It reads once, so a pipe works too.
/// Throws std::runtime_error if the file is unreadable, damaged, or packed in another way.
class InputFile : public std::streambuf {
 public:
  explicit InputFile(std::string path);

  /// Makes `bytes` the next to be read.
  void put_back(std::string_view bytes);

  /// Throws std::runtime_error with the file's name, then `what`.
  [[noreturn]] void fail(const std::string& what) const;
  /// Prints the file's name, then `what`, on stderr.
  void note(const std::string& what) const;

 private:
  int_type underflow() override;

  std::string path_;
  std::unique_ptr<gzFile_s, int (*)(gzFile_s*)> file_;
  std::string buffer_;
};

}  // namespace sampled::text
