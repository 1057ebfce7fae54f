#include "word2vec/text/gzip.h"

#include <dlfcn.h>

#include <cerrno>
#include <cstdio>
#include <cstring>
#include <utility>

namespace sampled::text {
namespace {

void* zlib() {
#ifdef __APPLE__
  static void* const library = dlopen("libz.1.dylib", RTLD_NOW | RTLD_LOCAL);
#else
  static void* const library = dlopen("libz.so.1", RTLD_NOW | RTLD_LOCAL);
#endif
  return library;
}

template <typename Result, typename... Arguments>
Result call_zlib(const char* name, Arguments... arguments) {
  return reinterpret_cast<Result (*)(Arguments...)>(dlsym(zlib(), name))(arguments...);
}

std::FILE* as_plain(void* file) {
  return static_cast<std::FILE*>(file);
}

}  // namespace

bool GzipFile::has_zlib() {
  static const bool has_it = zlib() != nullptr && dlsym(zlib(), "gzfwrite") != nullptr;
  return has_it;
}

GzipFile::GzipFile(const std::string& path, const char* mode)
    : file_(has_zlib() ? call_zlib<void*>("gzopen", path.c_str(), mode)
                       : std::fopen(path.c_str(), mode[0] == 'r' ? "rb" : "wb")) {}

std::size_t GzipFile::read(char* bytes, std::size_t size) {
  return has_zlib() ? call_zlib<std::size_t>("gzfread", bytes, std::size_t{1}, size, file_)
                    : std::fread(bytes, 1, size, as_plain(file_));
}

std::size_t GzipFile::write(const char* bytes, std::size_t size) {
  return has_zlib() ? call_zlib<std::size_t>("gzfwrite", bytes, std::size_t{1}, size, file_)
                    : std::fwrite(bytes, 1, size, as_plain(file_));
}

std::string GzipFile::read_error() const {
  constexpr int kSeeErrno = -1;  // Z_ERRNO
  const int cause = errno;
  int status = 0;
  if (has_zlib()) {
    call_zlib<const char*>("gzerror", file_, &status);
  } else if (std::ferror(as_plain(file_)) != 0) {
    status = kSeeErrno;
  }
  if (status == kSeeErrno) {
    return std::string("cannot be read: ") + std::strerror(cause);
  }
  return status == 0 ? "" : "is a damaged gzip file, or one that was cut short.";
}

bool GzipFile::close() {
  void* file = std::exchange(file_, nullptr);
  return file != nullptr && (has_zlib() ? call_zlib<int>("gzclose", file) : std::fclose(as_plain(file))) == 0;
}

}  // namespace sampled::text
