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

constexpr std::size_t kChunkSize = 4096;  // A chunk ends with the line that reaches this size.
constexpr std::size_t kLongestLine = 10'000;
constexpr std::int64_t kIdBytes = sizeof(std::int32_t);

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
  if (id == kLineEnd) {
    ++num_lines_;
  } else {
    if (id == std::ssize(counts_)) {
      counts_.push_back(0);
    }
    ++counts_.at(id);
    ++num_words_;
  }
  unwritten_.push_back(id);
  if (unwritten_.size() >= kChunkSize && (id == kLineEnd || unwritten_.size() > kChunkSize + kLongestLine)) {
    flush();
  }
}

void Corpus::flush() {
  if (!unwritten_.empty()) {
    check_io(std::fwrite(unwritten_.data(), kIdBytes, unwritten_.size(), file_.get()) == unwritten_.size());
    chunk_starts_.push_back(chunk_starts_.back() + std::ssize(unwritten_));
    unwritten_.clear();
  }
}

void Corpus::keep(std::vector<std::int32_t> rows) {
  flush();
  check_io(std::fflush(file_.get()) == 0);
  rows_ = std::move(rows);
}

std::vector<std::int32_t> Corpus::read_chunk(std::int64_t chunk) const {
  std::vector<std::int32_t> ids(chunk_starts_[chunk + 1] - chunk_starts_[chunk]);
  const std::int64_t bytes = std::ssize(ids) * kIdBytes;
  check_io(pread(fileno(file_.get()), ids.data(), bytes, chunk_starts_[chunk] * kIdBytes) == bytes);
  for (std::int32_t& id : ids) {
    id = id == kLineEnd ? kLineEnd : rows_[id];
  }
  return ids;
}

bool Corpus::has_pair() const {
  for (std::int64_t chunk = 0; chunk < num_chunks(); ++chunk) {
    for (int kept = 0; const std::int32_t id : read_chunk(chunk)) {
      kept = id == kLineEnd ? 0 : kept + (id == kDropped ? 0 : 1);
      if (kept == 2) {
        return true;
      }
    }
  }
  return false;
}

sampled::text::Vocabulary read_text(const std::vector<std::string>& paths,
                                    const sampled::text::ReadOptions& options, Corpus& corpus,
                                    const std::function<void()>& report) {
  sampled::text::Vocabulary vocabulary;
  sampled::text::read_tokens(paths, options, [&](std::string_view token) {
    const bool is_word = token != sampled::text::kLineEnd;
    corpus.add(is_word ? vocabulary.add(token) : Corpus::kLineEnd);
    if (is_word && corpus.num_words() % 1'000'000 == 0) {
      report();
    }
  });
  return vocabulary;
}

std::string find_unsplit_list(const sampled::text::Vocabulary& vocabulary) {
  const auto is_list = [](const std::string& word) { return word.find_first_of(",;") != std::string::npos; };
  const std::vector<std::string>& words = vocabulary.words();
  return 2 * std::ranges::count_if(words, is_list) > std::ssize(words) ? *std::ranges::find_if(words, is_list)
                                                                       : "";
}

}  // namespace word2vec
