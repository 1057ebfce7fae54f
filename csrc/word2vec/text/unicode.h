// What the tokenizer needs to know about characters beyond ASCII. unicode.cpp asks ICU. without_icu.cpp
// stands in for it where ICU is not linked.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "word2vec/text/tokens.h"

namespace sampled::text {

/// The kinds from kLetter on make up words. kUnspaced is a letter of a script that writes no spaces.
enum class Kind : std::uint8_t { kSpace, kLineBreak, kSymbol, kMark, kLetter, kDigit, kUnspaced };

Kind classify_unicode(char32_t c, Tokenize mode);

/// Passes on the normal form of a word, or of each word in it if it has letters of the kind kUnspaced.
void emit_unicode(std::string_view word, bool unspaced, const ReadOptions& options, const TokenSink& sink);

/// `fold` for valid UTF-8.
std::string fold_unicode(std::string_view word);

}  // namespace sampled::text
