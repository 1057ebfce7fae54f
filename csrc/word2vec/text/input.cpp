#include "word2vec/text/input.h"

#include <cerrno>
#include <cstdio>
#include <cstring>
#include <stdexcept>
#include <utility>

namespace sampled::text {

InputFile::InputFile(std::string path) : path_(std::move(path)), file_(path_, "rb") {
  if (!file_.is_open()) {
    throw FileError(path_ + " cannot be read: " + std::strerror(errno), errno);
  }
  InputFile::underflow();
  if (!GzipFile::has_zlib() && buffer_.starts_with("\37\213")) {
    fail("is gzipped, and this system has no zlib. Install zlib, or unpack the file.");
  }
  for (const auto& [magic, name] : {std::pair{"\3757zXZ", "xz"},
                                    {"BZh91AY", "bzip2"},
                                    {"(\265/\375", "zstd"},
                                    {"PK\3\4", "zip"},
                                    {"%PDF-", "PDF"}}) {
    if (buffer_.starts_with(magic)) {
      fail(std::string("is a binary file (") + name +
           "). Extract its text first: only gzip is read directly.");
    }
  }
}

void InputFile::read_block(std::string& block) {
  block.resize(kBlockBytes);
  block.resize(sgetn(block.data(), kBlockBytes));
  for (int extra = 0; extra < 3 && sgetc() >> 6 == 2; ++extra) {
    block.push_back(static_cast<char>(sbumpc()));
  }
}

void InputFile::put_back(std::string_view bytes) {
  buffer_.replace(0, gptr() - eback(), bytes);
  setg(buffer_.data(), buffer_.data(), buffer_.data() + buffer_.size());
}

void InputFile::fail(const std::string& what) const {
  throw std::runtime_error(path_ + " " + what);
}

void InputFile::note(const std::string& what) const {
  std::fprintf(stderr, "note: %s %s\n", path_.c_str(), what.c_str());
}

InputFile::int_type InputFile::underflow() {
  buffer_.resize(kBlockBytes);
  buffer_.resize(file_.read(buffer_.data(), buffer_.size()));
  setg(buffer_.data(), buffer_.data(), buffer_.data() + buffer_.size());
  if (const std::string error = file_.read_error(); !error.empty()) {
    fail(error);
  }
  return buffer_.empty() ? traits_type::eof() : traits_type::to_int_type(buffer_[0]);
}

}  // namespace sampled::text
