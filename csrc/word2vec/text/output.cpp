#include "word2vec/text/output.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <csignal>
#include <cstdio>
#include <cstring>
#include <filesystem>
#include <random>
#include <stdexcept>

#include "word2vec/text/gzip.h"

namespace sampled::text {
namespace {

namespace fs = std::filesystem;

[[noreturn]] void fail(const std::string& path, int error = errno) {
  throw FileError(path + " cannot be written: " + std::strerror(error), error);
}

// The name to rename onto, or an empty path for a device or pipe.
fs::path destination(const std::string& path) {
  struct stat status{};
  if (stat(path.c_str(), &status) == 0) {
    if (S_ISDIR(status.st_mode)) {
      fail(path, EISDIR);
    }
    if (access(path.c_str(), W_OK) != 0) {
      fail(path);
    }
    if (!S_ISREG(status.st_mode)) {
      return {};
    }
  } else if (errno != ENOENT || path.empty()) {
    fail(path);
  }
  fs::path target = path;
  while (fs::is_symlink(target)) {
    target = target.parent_path() / fs::read_symlink(target);
  }
  return target;
}

std::atomic<const char*> unfinished_file = nullptr;

void remove_unfinished_file(int signal) {
  unlink(unfinished_file);
  std::signal(signal, SIG_DFL);
  std::raise(signal);
}

// A new file beside `target` that is removed unless it is committed. If it is the only one, that holds also
// when a signal ends the process.
class TemporaryFile {
 public:
  TemporaryFile(const fs::path& target, const std::string& shown)
      : name_(target.parent_path() / (".partial-" + std::to_string(std::random_device{}()))),
        descriptor_(open(name_.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666)) {
    if (descriptor_ < 0) {
      fail(shown);
    }
    if (struct stat old{}; stat(target.c_str(), &old) == 0) {
      fchmod(descriptor_, old.st_mode & 0777);
    }
    if (const char* none = nullptr; unfinished_file.compare_exchange_strong(none, name_.c_str())) {
      swap_handlers(SIG_DFL, remove_unfinished_file);
    }
  }
  TemporaryFile(const TemporaryFile&) = delete;
  TemporaryFile& operator=(const TemporaryFile&) = delete;
  ~TemporaryFile() {
    close(descriptor_);
    unlink(name_.c_str());
    if (unfinished_file == name_.c_str()) {
      swap_handlers(remove_unfinished_file, SIG_DFL);
      unfinished_file = nullptr;
    }
  }

  [[nodiscard]] const fs::path& name() const { return name_; }

  [[nodiscard]] bool commit(const fs::path& target) const {
    return fsync(descriptor_) == 0 && std::rename(name_.c_str(), target.c_str()) == 0;
  }

 private:
  // A signal that the program ignores or handles itself is left alone.
  static void swap_handlers(void (*from)(int), void (*to)(int)) {
    for (const int signal : {SIGINT, SIGTERM, SIGHUP, SIGXFSZ}) {
      if (struct sigaction now{}; sigaction(signal, nullptr, &now) == 0 && now.sa_handler == from) {
        std::signal(signal, to);
      }
    }
  }

  fs::path name_;
  int descriptor_;
};

// zlib does the buffering, and with the mode "T" does not compress.
struct OutputFile : std::streambuf {
  OutputFile(const fs::path& name, bool gzip) : file(name, gzip ? "wb" : "wbT") {}

  std::streamsize xsputn(const char* bytes, std::streamsize size) override {
    return static_cast<std::streamsize>(file.write(bytes, size));
  }
  int_type overflow(int_type byte) override {
    const char one = traits_type::to_char_type(byte);
    return file.write(&one, 1) == 1 ? byte : traits_type::eof();
  }

  GzipFile file;
};

void write_to(const fs::path& name, const std::string& shown, const std::function<void(std::ostream&)>& write,
              bool gzip) {
  OutputFile output(name, gzip);
  if (!output.file.is_open()) {
    fail(shown);
  }
  std::ostream stream(&output);
  write(stream);
  if (!output.file.close() || !stream) {
    fail(shown);
  }
}

}  // namespace

bool asks_for_gzip(const std::string& path) {
  // Other programs take a file's name at its word.
  if (path.ends_with(".bz2") || path.ends_with(".xz") || path.ends_with(".zst") || path.ends_with(".zip")) {
    throw std::invalid_argument(path +
                                " cannot be written: the only compression is gzip, for a name in .gz.");
  }
  if (path.ends_with(".gz") && !GzipFile::has_zlib()) {
    throw std::invalid_argument(path +
                                " cannot be written: this system has no zlib. Install it, or drop .gz.");
  }
  return path.ends_with(".gz");
}

void check_writable(const std::string& path, const std::vector<std::string>& in_use) {
  if (const fs::path target = destination(path); !target.empty()) {
    const TemporaryFile probe(target, path);
    write_to(probe.name(), path, [](std::ostream& stream) { stream.put('\n'); }, /*gzip=*/false);
    for (const std::string& other : in_use) {
      std::error_code ignored;
      if (!other.empty() &&
          fs::weakly_canonical(fs::absolute(other), ignored) == fs::weakly_canonical(fs::absolute(path))) {
        throw std::runtime_error(path + " is named twice, and writing it would destroy its other contents.");
      }
    }
  }
}

void replace_file(const std::string& path, const std::function<void(std::ostream&)>& write, bool gzip) {
  const fs::path target = destination(path);
  if (target.empty()) {
    write_to(path, path, write, gzip);
    return;
  }
  const TemporaryFile temporary(target, path);
  write_to(temporary.name(), path, write, gzip);
  if (!temporary.commit(target)) {
    fail(path);
  }
}

}  // namespace sampled::text
