#include "word2vec/text/input.h"

#include <zlib.h>

#include <algorithm>
#include <cerrno>
#include <utility>

namespace sampled::text {

constexpr std::size_t kBlockBytes = 1 << 17;

InputFile::InputFile(std::string path, std::optional<ReadOptions> options)
    : path_(std::move(path)),
      options_(options.value_or(ReadOptions())),
      file_(std::fopen(path_.c_str(), "rbe"), std::fclose) {
  using namespace std::string_view_literals;
  if (read_block(bytes_) && bytes_.starts_with("\37\213")) {
    gzip_ = {new z_stream{}, [](z_stream* stream) { inflateEnd(std::unique_ptr<z_stream>(stream).get()); }};
    inflateInit2(gzip_.get(), 16 + MAX_WBITS);
    packed_.swap(bytes_);
    unpack_block();
  }
  for (const auto& [magic, name] : {std::pair{"\3757zXZ", "xz"},
                                    {"BZh91AY", "bzip2"},
                                    {"(\265/\375", "zstd"},
                                    {"PK\3\4", "zip"},
                                    {"%PDF-", "PDF"}}) {
    if (bytes_.starts_with(magic)) {
      fail(std::string("is a binary file (") + name + "). Extract its text first: only gzip is read.");
    }
  }
  // A byte-order mark outranks the option, so that one run can take marked files beside legacy ones.
  for (const auto& [mark, name] : {std::pair{"\357\273\277"sv, ""},
                                   {"\377\376\0\0"sv, "UTF-32LE"},
                                   {"\0\0\376\377"sv, "UTF-32BE"},
                                   {"\377\376"sv, "UTF-16LE"},
                                   {"\376\377"sv, "UTF-16BE"}}) {
    if (bytes_.starts_with(mark)) {
      bytes_.erase(0, mark.size());
      options_.encoding = name;
      break;
    }
  }
  if (options || !options_.encoding.empty()) {
    decoder_.emplace(options_.encoding);
  }
}

std::string_view InputFile::peek(std::size_t size) {
  while (text_.size() - start_ < size && !ended_) {
    text_.erase(0, std::exchange(start_, 0));
    ended_ = !(gzip_ ? unpack_block() : read_block(bytes_));
    if (decoder_) {
      decode_block();
    } else {
      text_ += bytes_;
      bytes_.clear();
    }
  }
  return std::string_view(text_).substr(start_);
}

std::string_view InputFile::peek_to(char one, char other, std::size_t from) {
  for (std::string_view text = peek(from + 1);; text = peek(from + 1)) {
    from = std::find_if(text.begin() + std::min(from, text.size()), text.end(),
                        [=](char c) { return c == one || c == other; }) -
           text.begin();
    if (from < text.size() || ended_) {
      return text.substr(0, from);
    }
  }
}

std::optional<std::string_view> InputFile::read_line() {
  const std::size_t size = peek_to('\n', '\r').size();
  const std::string_view text = peek(size + 2);
  skip(size + (text.substr(size).starts_with("\r\n") ? 2 : 1));
  return text.empty() ? std::nullopt : std::optional(text.substr(0, size));
}

// Appends to `bytes`, and returns false at the end.
bool InputFile::read_block(std::string& bytes) {
  const std::size_t old = bytes.size();
  bytes.resize(old + kBlockBytes);
  bytes.resize(old + (file_ ? std::fread(&bytes[old], 1, kBlockBytes, file_.get()) : 0));
  if (!file_ || std::ferror(file_.get()) != 0) {
    throw std::system_error(errno, std::generic_category(), path_ + " cannot be read");
  }
  return bytes.size() > old;
}

// The same for gzip. zlib's own gzread would take a damaged member for the end of the file.
bool InputFile::unpack_block() {
  bytes_.resize(bytes_.size() + kBlockBytes);
  gzip_->next_out = reinterpret_cast<Bytef*>(&bytes_[bytes_.size() - kBlockBytes]);
  gzip_->avail_out = kBlockBytes;
  // total_in is 0 between two members.
  while (gzip_->avail_out > 0 && (!packed_.empty() || read_block(packed_) || gzip_->total_in > 0)) {
    gzip_->next_in = reinterpret_cast<Bytef*>(packed_.data());
    gzip_->avail_in = packed_.size();
    const int status = inflate(gzip_.get(), Z_NO_FLUSH);
    packed_.erase(0, packed_.size() - gzip_->avail_in);
    if ((status == Z_STREAM_END ? inflateReset(gzip_.get()) : status) != Z_OK) {
      fail("is a damaged gzip file, or one that was cut short.");
    }
  }
  bytes_.resize(bytes_.size() - gzip_->avail_out);
  return gzip_->avail_out < kBlockBytes;
}

void InputFile::decode_block() {
  const std::size_t old = text_.size();
  const std::size_t may_wait = ended_ ? 0 : 7;  // The next block may complete a character.
  std::string_view bytes = bytes_;
  while (bytes.remove_prefix(decoder_->convert(bytes, text_, ended_)),
         bytes.size() > may_wait && options_.replace_errors) {
    bytes.remove_prefix(std::min(decoder_->unit, bytes.size()));
    text_ += "\uFFFD";
    ++replaced_;
  }
  const std::size_t end = std::min(text_.find('\0', old), text_.size());
  line_ += std::count(&text_[old], &text_[end], '\n');
  if (end < text_.size() || bytes.size() > may_wait) {
    const bool zeros = end < text_.size() || (decoder_->unit == 1 && bytes_.find('\0') != std::string::npos);
    fail("is not " + decoder_->name + " text at line " + std::to_string(line_) + ". " +
         (zeros ? "It has zero bytes, as binary files and utf-16le have. " : "") + options_.advice);
  }
  bytes_.erase(0, bytes_.size() - bytes.size());
  if (ended_ && replaced_ > 0) {
    std::fprintf(stderr, "note: %s is not all %s. Characters replaced: %s.\n", path_.c_str(),
                 decoder_->name.c_str(), std::to_string(replaced_).c_str());
  }
}

}  // namespace sampled::text
