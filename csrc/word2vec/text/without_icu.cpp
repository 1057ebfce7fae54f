// Takes the place of unicode.cpp. It takes characters beyond ASCII as they are, as gensim does.
#include <stdexcept>

#include "word2vec/text/unicode.h"

namespace sampled::text {

Kind classify_unicode(char32_t c, Tokenize mode) {
  if (mode == Tokenize::kWords) {
    throw std::runtime_error(
        "finding words in text beyond ASCII needs ICU, and this program was built without it. Give "
        "--tokenize whitespace, or install ICU's headers (libicu-dev on Debian) and build again.");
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
