#include "word2vec/corpus.h"

#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <cstring>
#include <stdexcept>
#include <string>
#include <utility>

namespace word2vec {
namespace {

std::string temporary_folder() {
  const char* folder = std::getenv("TMPDIR");
  return folder != nullptr && *folder != '\0' ? folder : "/tmp";
}

void check_io(bool succeeded) {
  if (!succeeded) {
    const std::string reason = std::strerror(errno);
    throw std::runtime_error("cannot keep the text's ids (4 bytes a word) in " + temporary_folder() + ": " +
                             reason + ". Set TMPDIR to another folder.");
  }
}

std::FILE* open_nameless_file() {
  std::string name = temporary_folder() + "/word2vec-XXXXXX";
  const int descriptor = mkstemp(name.data());
  check_io(descriptor >= 0);
  unlink(name.c_str());
  std::FILE* file = fdopen(descriptor, "w+b");
  check_io(file != nullptr);
  return file;
}

}  // namespace

Corpus::Corpus() : file_(open_nameless_file(), std::fclose) {}

void Corpus::add(std::int32_t id) {
  if (id != kLineEnd) {
    if (id == std::ssize(counts_)) {
      counts_.push_back(0);
    }
    ++counts_.at(id);
    ++num_words_;
  }
  unwritten_.push_back(id);
  if (unwritten_.size() == kChunkSize) {
    flush();
  }
}

void Corpus::flush() {
  check_io(std::fwrite(unwritten_.data(), sizeof(std::int32_t), unwritten_.size(), file_.get()) ==
           unwritten_.size());
  size_ += std::ssize(unwritten_);
  unwritten_.clear();
}

void Corpus::keep(std::vector<std::int32_t> final_ids) {
  flush();
  check_io(std::fflush(file_.get()) == 0);
  final_ids_ = std::move(final_ids);
  std::vector<std::int64_t> kept(std::ssize(final_ids_) - std::ranges::count(final_ids_, kDropped));
  for (std::size_t id = 0; id < counts_.size(); ++id) {
    if (final_ids_.at(id) != kDropped) {
      kept.at(final_ids_[id]) = counts_[id];
    }
  }
  counts_ = std::move(kept);
}

std::vector<std::int32_t> Corpus::read_chunk(std::int64_t chunk) const {
  constexpr std::int64_t kIdBytes = sizeof(std::int32_t);
  std::vector<std::int32_t> ids(std::min(kChunkSize, size_ - chunk * kChunkSize));
  const std::int64_t bytes = std::ssize(ids) * kIdBytes;
  check_io(pread(fileno(file_.get()), ids.data(), bytes, chunk * kChunkSize * kIdBytes) == bytes);
  for (std::int32_t& id : ids) {
    id = id == kLineEnd ? kLineEnd : final_ids_[id];
  }
  return ids;
}

}  // namespace word2vec
