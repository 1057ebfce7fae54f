// Takes the place of decoder.cpp and unicode.cpp. It reads UTF-8 alone, and takes characters beyond ASCII as
// they are, as gensim does.
#include <algorithm>
#include <cstdint>
#include <stdexcept>

#include "word2vec/text/decoder.h"
#include "word2vec/text/encodings.h"
#include "word2vec/text/input.h"
#include "word2vec/text/unicode.h"

namespace sampled::text {
namespace {

[[noreturn]] void fail_without_icu(const std::string& what, const std::string& way_out) {
  throw std::runtime_error(what + " needs ICU, and this program was built without it. " + way_out +
                           ", or install ICU's headers (libicu-dev on Debian) and build again.");
}

}  // namespace

void decode_file(const std::string& path, const std::string& encoding, bool replace_errors,
                 const std::function<void(std::string_view)>& sink) {
  if (replace_errors || (!encoding.empty() && fold(encoding) != "utf-8" && fold(encoding) != "utf8")) {
    fail_without_icu(replace_errors ? "--errors replace" : "--encoding " + encoding,
                     "Convert the text to UTF-8");
  }
  InputFile file(path);
  std::string block;
  file.read_block(block);
  block.erase(0, block.starts_with("\uFEFF") ? 3 : 0);
  for (std::int64_t line = 1; !block.empty(); file.read_block(block)) {
    const std::size_t valid =
        std::min(is_ascii(block) ? block.size() : valid_utf8_prefix(block), block.find('\0'));
    line += std::ranges::count(std::string_view(block).substr(0, valid), '\n');
    if (valid < block.size()) {
      file.fail("is not UTF-8 text at line " + std::to_string(line) + ". Convert it to UTF-8.");
    }
    sink(block);
  }
}

Kind classify_unicode(char32_t c, Tokenize mode) {
  if (mode == Tokenize::kWords) {
    fail_without_icu("finding words in text beyond ASCII", "Give --tokenize whitespace");
  }
  return c == 0xFEFF ? Kind::kSpace : Kind::kLetter;  // Joining files leaves byte-order marks behind.
}

void emit_unicode(std::string_view word, bool /*unspaced*/, const ReadOptions& /*options*/,
                  const TokenSink& sink) {
  sink(word);
}

std::string fold_unicode(std::string_view word) {
  return std::string(word);
}

}  // namespace sampled::text
