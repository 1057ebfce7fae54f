#include "word2vec/text/decoder.h"

#include <unicode/ucnv.h>
#include <unicode/ucnv_cb.h>
#include <unicode/unistr.h>

#include <algorithm>
#include <cstdint>
#include <stdexcept>

#include "word2vec/text/encodings.h"
#include "word2vec/text/input.h"

namespace sampled::text {
namespace {

constexpr auto kWaysOut =
    " Name its encoding with --encoding, such as windows-1252, windows-1251, shift_jis or gb18030. If it is "
    "only damaged, --errors replace goes on.";

void replace_and_count(const void* count, UConverterToUnicodeArgs* arguments, const char* /*bytes*/,
                       int32_t /*size*/, UConverterCallbackReason reason, UErrorCode* status) {
  if (reason <= UCNV_IRREGULAR) {
    ++*static_cast<std::int64_t*>(const_cast<void*>(count));
    *status = U_ZERO_ERROR;
    ucnv_cbToUWriteUChars(arguments, u"\uFFFD", 1, 0, status);
  }
}

class Decoder {
 public:
  Decoder(const std::string& path, const std::string& encoding, bool replace_errors)
      : file_(path), replace_errors_(replace_errors) {
    file_.read_block(bytes_);
    choose_encoding(encoding);
  }

  void run(const std::function<void(std::string_view)>& sink) {
    for (bool last = false; !last; file_.read_block(bytes_)) {
      last = bytes_.empty();
      const std::string_view text = decode_block();
      if (const std::size_t zero = text.find('\0'); zero != std::string_view::npos) {
        file_.fail("is binary, not text: line " + line_after(text.substr(0, zero)) +
                   " has a zero byte. If it is UTF-16 or UTF-32, name that with --encoding.");
      }
      sink(text);
      line_feeds_ += std::ranges::count(text, '\n');
    }
    if (replaced_ > 0) {
      file_.note("is not all " + encoding_ + ". Characters replaced: " + std::to_string(replaced_) + ".");
    }
  }

 private:
  [[noreturn]] void fail_to_decode(std::string_view valid) const {
    file_.fail("is not " + encoding_ + " text at line " + line_after(valid) + "." + kWaysOut);
  }

  [[nodiscard]] std::string line_after(std::string_view text) const {
    return std::to_string(1 + line_feeds_ + std::ranges::count(text, '\n'));
  }

  // A byte-order mark outranks the option, so that one run can take marked files beside legacy ones.
  void choose_encoding(const std::string& option) {
    UErrorCode status = U_ZERO_ERROR;
    int32_t mark = 0;
    const char* marked =
        ucnv_detectUnicodeSignature(bytes_.data(), static_cast<int32_t>(bytes_.size()), &mark, &status);
    if (marked != nullptr && !is_ascii(bytes_.substr(0, mark))) {
      bytes_.erase(0, mark);
      convert_from(marked);
    } else if (!option.empty() || looks_like_utf16(bytes_)) {
      convert_from(option.empty() ? "UTF-16" : option);
      settle_byte_order();
    } else if (replace_errors_) {
      convert_from("UTF-8");
    }
  }

  // In the wrong order, UTF-16 decodes without an error, to nonsense.
  void settle_byte_order() {
    if (!encoding_.starts_with("UTF-16") && !encoding_.starts_with("UTF-32")) {
      return;
    }
    const std::string family = encoding_.substr(0, 6);
    const std::string found = family + byte_order(bytes_, family == "UTF-16" ? 2 : 4);
    if (!encoding_.starts_with(family + "LE") && !encoding_.starts_with(family + "BE")) {
      if (found == family && !bytes_.empty()) {
        file_.fail("does not show a byte order. If it is " + family + ", give --encoding " + family +
                   "LE or " + family + "BE.");
      }
      convert_from(found);
    } else if (!encoding_.starts_with(found)) {
      file_.fail("is " + found + ", not " + encoding_ + ". Change --encoding.");
    }
  }

  void convert_from(const std::string& encoding) {
    decided_ = true;
    UErrorCode status = U_ZERO_ERROR;
    converter_.adoptInstead(ucnv_open(encoding.c_str(), &status));
    ucnv_setToUCallBack(converter_.getAlias(), replace_errors_ ? replace_and_count : UCNV_TO_U_CALLBACK_STOP,
                        replace_errors_ ? &replaced_ : nullptr, nullptr, nullptr, &status);
    if (U_FAILURE(status) != 0) {
      throw std::runtime_error("--encoding " + encoding +
                               " is unknown. Try a name such as utf-8, utf-16le, windows-1252 or gb18030.");
    }
    const std::string canonical = ucnv_getName(converter_.getAlias(), &status);
    encoding_ = canonical.starts_with("UTF-") ? canonical : encoding;
  }

  std::string_view decode_block() {
    if (encoding_ != "UTF-8") {
      check_guess();
      return convert_block();
    }
    if (is_ascii(bytes_)) {
      return bytes_;
    }
    // ASCII reads the same either way, so the first block with anything else decides.
    const std::string_view valid = std::string_view(bytes_).substr(0, valid_utf8_prefix(bytes_));
    if (valid.size() == bytes_.size() || bytes_.find('\0') != std::string::npos) {
      decided_ = true;
      return bytes_;
    }
    if (!replace_errors_) {
      if (decided_ || !looks_western(bytes_)) {
        fail_to_decode(valid);
      }
      guessed_at_ = line_after(valid);
      check_guess();
      file_.note("is not UTF-8 at line " + guessed_at_ +
                 ", so its encoding is ambiguous. Reading it as windows-1252; --encoding names another.");
      convert_from("windows-1252");
    }
    return convert_block();
  }

  // Any bytes decode as Windows-1252, so the guess must hold to the end of the file.
  void check_guess() const {
    if (const std::string_view run = guessed_at_.empty() ? "" : find_foreign_run(bytes_); !run.empty()) {
      file_.fail("is not UTF-8 text at line " + guessed_at_ + ", and not windows-1252 at line " +
                 line_after(std::string_view(bytes_).substr(0, &run.front() - &bytes_.front())) + "." +
                 kWaysOut);
    }
  }

  std::string_view convert_block() {
    std::u16string units(2 * bytes_.size() + 16, u'\0');
    char16_t* target = units.data();
    const char* source = bytes_.data();
    UErrorCode status = U_ZERO_ERROR;
    // A block of UTF-8 is whole, and the next may not come this way.
    const bool flush = bytes_.empty() || encoding_ == "UTF-8";
    ucnv_toUnicode(converter_.getAlias(), &target, target + units.size(), &source, source + bytes_.size(),
                   nullptr, static_cast<UBool>(flush), &status);
    text_.clear();
    icu::UnicodeString(units.data(), static_cast<int32_t>(target - units.data())).toUTF8String(text_);
    if (U_FAILURE(status) != 0) {
      fail_to_decode(text_);
    }
    return text_;
  }

  InputFile file_;
  bool replace_errors_;
  std::string encoding_ = "UTF-8";
  bool decided_ = false;
  std::string guessed_at_;  // The line from which the file is taken for Windows-1252, if it is.
  std::int64_t replaced_ = 0;
  icu::LocalUConverterPointer converter_;
  std::string bytes_;
  std::string text_;
  std::int64_t line_feeds_ = 0;
};

}  // namespace

void decode_file(const std::string& path, const std::string& encoding, bool replace_errors,
                 const std::function<void(std::string_view)>& sink) {
  Decoder(path, encoding, replace_errors).run(sink);
}

}  // namespace sampled::text
