#include "word2vec/text/output.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>

#include <cerrno>
#include <filesystem>
#include <memory>
#include <random>
#include <system_error>

namespace sampled::text {
namespace {

namespace fs = std::filesystem;

void check_write(bool succeeded, const std::string& path, int error = 0) {
  if (!succeeded) {
    throw std::system_error(error != 0 ? error : errno, std::generic_category(), path + " cannot be written");
  }
}

// Follows links, but not one that stands for an open descriptor, as /dev/stdout leads to.
fs::path destination(const std::string& path) {
  check_write(access(path.c_str(), W_OK) == 0 || (errno == ENOENT && !path.empty()), path);
  check_write(!fs::is_directory(path), path, EISDIR);
  fs::path target = fs::absolute(path);
  while (fs::is_symlink(target) &&
         fs::canonical(target.parent_path()) != fs::weakly_canonical("/proc/self/fd")) {
    target = target.parent_path() / fs::read_symlink(target);
  }
  return target;
}

bool is_stream(const fs::path& target) {
  return fs::is_symlink(target) || fs::is_other(target);
}

// A new file beside the target. Where the file system allows, it has no name until it is whole, so that even
// a killed process leaves nothing behind.
struct Draft {
  Draft(const fs::path& target, const std::string& shown)
      : name(target.parent_path() / (".partial-" + std::to_string(std::random_device{}()))),
        descriptor(open(target.parent_path().c_str(), O_TMPFILE | O_WRONLY | O_CLOEXEC, 0666)) {
    if (descriptor < 0) {
      descriptor = open(name.c_str(), O_CREAT | O_EXCL | O_WRONLY | O_CLOEXEC, 0666);
      check_write(descriptor >= 0, shown);
    }
    if (struct stat old{}; stat(target.c_str(), &old) == 0) {
      fchmod(descriptor, old.st_mode & 0777);
    }
  }
  Draft(const Draft&) = delete;
  ~Draft() {
    close(descriptor);
    unlink(name.c_str());
  }

  [[nodiscard]] bool commit(const fs::path& target) const {
    const std::string self = "/proc/self/fd/" + std::to_string(descriptor);
    return fsync(descriptor) == 0 &&
           (fs::exists(name) ||
            linkat(AT_FDCWD, self.c_str(), AT_FDCWD, name.c_str(), AT_SYMLINK_FOLLOW) == 0) &&
           rename(name.c_str(), target.c_str()) == 0;
  }

  fs::path name;
  int descriptor;
};

// It keeps a failure to itself until the end, because LibTorch's zip writer aborts on a stream that fails.
struct OutputFile : std::streambuf {
  std::streamsize xsputn(const char* bytes, std::streamsize size) override {
    if (error == 0 && size > 0 && gzfwrite(bytes, size, 1, file.get()) != 1) {
      error = errno != 0 ? errno : EIO;
    }
    return size;
  }
  int_type overflow(int_type byte) override {
    const char one = traits_type::to_char_type(byte);
    xsputn(&one, 1);
    return byte;
  }

  std::unique_ptr<gzFile_s, int (*)(gzFile)> file{nullptr, gzclose};
  int error = 0;
};

}  // namespace

bool asks_for_gzip(const std::string& path) {
  // Other programs take a file's name at its word.
  if (path.ends_with(".bz2") || path.ends_with(".xz") || path.ends_with(".zst") || path.ends_with(".zip")) {
    throw std::invalid_argument(path + " cannot be written: the only compression is gzip, as .gz.");
  }
  return path.ends_with(".gz");
}

void check_writable(const std::string& path, const std::vector<std::string>& in_use) {
  if (const fs::path target = destination(path); !is_stream(target)) {
    check_write(write(Draft(target, path).descriptor, "\n", 1) == 1, path);
    for (std::error_code ignored; const std::string& other : in_use) {
      if (!other.empty() &&
          fs::weakly_canonical(fs::absolute(other), ignored) == fs::weakly_canonical(target)) {
        throw std::runtime_error(path + " is named twice, and writing it would destroy its other contents.");
      }
    }
  }
}

void replace_file(const std::string& path, const Writer& write, bool gzip) {
  const fs::path target = destination(path);
  const auto draft = is_stream(target) ? nullptr : std::make_unique<Draft>(target, path);
  // Opening a descriptor's file anew would lose the place that the shell gave it.
  const int descriptor = draft                    ? dup(draft->descriptor)
                         : fs::is_symlink(target) ? dup(std::stoi(target.filename()))
                                                  : open(path.c_str(), O_WRONLY | O_CLOEXEC);
  OutputFile output;
  output.file.reset(gzdopen(descriptor, gzip ? "wb" : "wbT"));  // With "T", zlib only buffers.
  check_write(output.file != nullptr, path);
  std::ostream stream(&output);
  write(stream);
  check_write(output.error == 0 && stream && gzclose(output.file.release()) == Z_OK, path, output.error);
  check_write(!draft || draft->commit(target), path);
}

}  // namespace sampled::text
