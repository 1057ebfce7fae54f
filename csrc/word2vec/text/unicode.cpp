#include "word2vec/text/unicode.h"

#include <unicode/brkiter.h>
#include <unicode/normalizer2.h>
#include <unicode/uchar.h>
#include <unicode/uniset.h>

#include <memory>
#include <stdexcept>

namespace sampled::text {
namespace {

// What `make` returns, once it has reported no error.
template <typename Make>
auto checked(const Make& make) {
  UErrorCode status = U_ZERO_ERROR;
  auto made = make(status);
  if (U_FAILURE(status) != 0) {
    throw std::runtime_error(std::string("ICU failed: ") + u_errorName(status));
  }
  return made;
}

icu::UnicodeString normalize(const icu::UnicodeString& word, const icu::Normalizer2& form) {
  return checked([&](UErrorCode& status) { return form.normalize(word, status); });
}

const icu::Normalizer2& kComposer = *checked(icu::Normalizer2::getNFCInstance);
const icu::Normalizer2& kFolder = *checked(icu::Normalizer2::getNFKCCasefoldInstance);
// What belongs to typesetting and not to spelling: ligatures, wide letters, soft hyphens and other invisible
// marks. The joiners of Persian, Indic and Mongolian words are spelling.
const icu::UnicodeSet kTypography = checked([](UErrorCode& status) {
  return *icu::UnicodeSet(uR"([[:DI:][\uFB00-\uFFEF]-[\u200C\u200D\u180B-\u180F]])", status).freeze();
});

std::string as_token(const icu::UnicodeString& word) {
  std::string token;
  std::erase(word.toUTF8String(token), ' ');  // A few ligatures stand for phrases.
  return token;
}

std::string normalized(icu::UnicodeString word, Tokenize mode) {
  if (mode == Tokenize::kWords) {
    word = normalize(word, icu::FilteredNormalizer2(kFolder, kTypography)).toLower(icu::Locale::getRoot());
  }
  return as_token(normalize(word, kComposer));
}

}  // namespace

Kind classify_unicode(char32_t character, Tokenize mode) {
  const auto c = static_cast<UChar32>(character);
  if (c == 0x85 || c == 0x2028 || c == 0x2029) {
    return Kind::kLineBreak;
  }
  const auto category = U_GET_GC_MASK(c);
  // The last two are a zero-width space and the byte-order mark that joining files leaves behind.
  if (u_isUWhiteSpace(c) != 0 || (category & U_GC_CC_MASK) != 0 || c == 0x200B || c == 0xFEFF) {
    return Kind::kSpace;
  }
  if (mode != Tokenize::kWords) {
    return Kind::kLetter;
  }
  if ((category & (U_GC_M_MASK | U_GC_CF_MASK)) != 0) {
    return Kind::kMark;
  }
  if ((category & U_GC_ND_MASK) != 0) {
    return Kind::kDigit;
  }
  if ((category & (U_GC_L_MASK | U_GC_NL_MASK)) == 0) {
    return Kind::kSymbol;
  }
  const int breaks = u_getIntPropertyValue(c, UCHAR_LINE_BREAK);
  return breaks == U_LB_IDEOGRAPHIC || breaks == U_LB_COMPLEX_CONTEXT ? Kind::kUnspaced : Kind::kLetter;
}

void emit_unicode(std::string_view word, bool unspaced, const ReadOptions& options, const TokenSink& sink) {
  if (!unspaced) {
    sink(normalized(icu::UnicodeString::fromUTF8(word), options.tokenize));
    return;
  }
  thread_local const std::unique_ptr<icu::BreakIterator> breaker(checked([](UErrorCode& status) {
    return icu::BreakIterator::createWordInstance(icu::Locale::getRoot(), status);
  }));
  const icu::UnicodeString run = normalize(icu::UnicodeString::fromUTF8(word), kComposer);
  breaker->setText(run);
  for (int32_t start = 0, end = 0; (end = breaker->next()) != icu::BreakIterator::DONE; start = end) {
    if (options.keep_punctuation || u_ispunct(run.char32At(start)) == 0) {
      sink(normalized(run.tempSubStringBetween(start, end), options.tokenize));
    }
  }
}

std::string fold_unicode(std::string_view word) {
  const auto text = icu::UnicodeString::fromUTF8(word);
  if (text.countChar32() == 1 && classify_unicode(text.char32At(0), Tokenize::kWords) == Kind::kSymbol) {
    return std::string(word);
  }
  return as_token(normalize(text, kFolder));
}

}  // namespace sampled::text
