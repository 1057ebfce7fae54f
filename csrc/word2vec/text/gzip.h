#pragma once

#include <stdexcept>
#include <string>

namespace sampled::text {

/// The system refused to read or write a file.
struct FileError : std::runtime_error {
  FileError(const std::string& message, int error_number)
      : std::runtime_error(message), number(error_number) {}

  int number;  ///< From errno.
};

/// A file that zlib reads or writes, gzipped or plain. zlib is loaded when it is first needed, so that
/// building does not need it. On a system without it, files are read and written as they are.
class GzipFile {
 public:
  static bool has_zlib();

  /// `mode` is that of gzopen. Check `is_open` afterwards, and errno if it is not.
  GzipFile(const std::string& path, const char* mode);
  GzipFile(const GzipFile&) = delete;
  GzipFile& operator=(const GzipFile&) = delete;
  ~GzipFile() { close(); }

  [[nodiscard]] bool is_open() const { return file_ != nullptr; }
  /// These return the number of bytes that they moved.
  std::size_t read(char* bytes, std::size_t size);
  std::size_t write(const char* bytes, std::size_t size);
  /// Why the last read fell short, in words that follow the file's name. Empty at the end of a sound file.
  [[nodiscard]] std::string read_error() const;
  /// Whether all was written.
  bool close();

 private:
  void* file_;
};

}  // namespace sampled::text
