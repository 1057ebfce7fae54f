#include "text/input.h"

#include <zlib.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <iostream>
#include <stdexcept>
#include <utility>

namespace sampled::text {

InputFile::InputFile(std::string path) : path_(std::move(path)), file_(gzopen(path_.c_str(), "rb"), gzclose) {
  if (!file_) {
    fail(std::string("cannot be read: ") + std::strerror(errno));
  }
  InputFile::underflow();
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

void InputFile::put_back(std::string_view bytes) {
  buffer_.replace(0, gptr() - eback(), bytes);
  setg(buffer_.data(), buffer_.data(), buffer_.data() + buffer_.size());
}

void InputFile::fail(const std::string& what) const {
  throw std::runtime_error(path_ + " " + what);
}

void InputFile::note(const std::string& what) const {
  std::cerr << "note: " << path_ << " " << what << '\n';
}

InputFile::int_type InputFile::underflow() {
  buffer_.resize(1U << 18);
  buffer_.resize(std::max(0, gzread(file_.get(), buffer_.data(), buffer_.size())));
  setg(buffer_.data(), buffer_.data(), buffer_.data() + buffer_.size());
  int status = Z_OK;
  const std::string_view message = gzerror(file_.get(), &status);
  if (status != Z_OK) {
    fail((status == Z_ERRNO ? "cannot be read" : "is a damaged gzip file") +
         std::string(message.substr(std::min(path_.size(), message.size()))));
  }
  return buffer_.empty() ? traits_type::eof() : traits_type::to_int_type(buffer_[0]);
}

}  // namespace sampled::text
