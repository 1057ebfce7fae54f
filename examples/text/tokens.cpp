#include "text/tokens.h"

#include <unicode/brkiter.h>
#include <unicode/normalizer2.h>
#include <unicode/uchar.h>
#include <unicode/uniset.h>
#include <unicode/utf8.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstring>
#include <memory>
#include <stdexcept>

#include "text/decoder.h"
#include "text/encodings.h"

namespace sampled::text {
namespace {

// The kinds from kLetter on make up words. kUnspaced is a letter of a script that writes no spaces.
enum class Kind : std::uint8_t { kSpace, kLineBreak, kSymbol, kMark, kLetter, kDigit, kUnspaced };

Kind classify(UChar32 c, Tokenize mode) {
  if (c == '\n' || c == '\r' || c == 0x85 || c == 0x2028 || c == 0x2029) {
    return Kind::kLineBreak;
  }
  const auto category = U_GET_GC_MASK(c);
  // The last two are a zero-width space and the byte-order mark that joining files leaves behind.
  if (u_isUWhiteSpace(c) != 0 || (category & U_GC_CC_MASK) != 0 || c == 0x200B || c == 0xFEFF) {
    return Kind::kSpace;
  }
  if (mode == Tokenize::kWhitespace) {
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

void check(UErrorCode status) {
  if (U_FAILURE(status) != 0) {
    throw std::runtime_error(std::string("ICU failed: ") + u_errorName(status));
  }
}

char lower_ascii(char c) {
  return c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c;
}

// What belongs to typesetting and not to spelling: ligatures, wide letters, soft hyphens and other invisible
// marks. The joiners of Persian, Indic and Mongolian words are spelling.
const icu::UnicodeSet& typography() {
  static const icu::UnicodeSet set = [] {
    UErrorCode status = U_ZERO_ERROR;
    icu::UnicodeSet made(uR"([[:DI:][\uFB00-\uFFEF]-[\u200C\u200D\u180B-\u180F]])", status);
    check(status);
    made.freeze();
    return made;
  }();
  return set;
}

std::string as_token(const icu::UnicodeString& word) {
  std::string token;
  std::erase(word.toUTF8String(token), ' ');  // A few ligatures stand for phrases.
  return token;
}

class Tokenizer {
 public:
  Tokenizer(const ReadOptions& options, const TokenSink& sink) : options_(options), sink_(sink) {
    for (UChar32 c = 0; c < 0x80; ++c) {
      ascii_kinds_[c] = classify(c, options.tokenize);
    }
    UErrorCode status = U_ZERO_ERROR;
    compose_ = icu::Normalizer2::getNFCInstance(status);
    fold_ = icu::Normalizer2::getNFKCCasefoldInstance(status);
    check(status);
  }

  /// Takes valid UTF-8. A word may go on in the next call.
  void feed(std::string_view text) {
    for (std::size_t next = 0; next < text.size();) {
      const std::size_t start = next;
      UChar32 c = 0;
      U8_NEXT_UNSAFE(text, next, c);
      const Kind kind = c < 0x80 ? ascii_kinds_[c] : classify(c, options_.tokenize);
      if (kind >= Kind::kLetter || (kind == Kind::kMark && !word_.empty())) {
        extend_word(kind, text.substr(start, next - start));
        next += take_ascii_letters(text.substr(next));
      } else if (const char joiner = as_joiner(c); joiner != 0) {
        joiner_ = joiner;
      } else {
        end_word();
        if (kind == Kind::kLineBreak) {
          end_line();
        } else if (kind == Kind::kSymbol) {
          emit_symbol(text.substr(start, next - start));
        }
      }
    }
  }

  void end_line() {
    end_word();
    if (line_has_tokens_) {
      sink_(kLineEnd);
      line_has_tokens_ = false;
    }
  }

 private:
  // Bounds memory where there is nothing to split at.
  static constexpr std::size_t kMaxWordBytes = 1 << 16;

  // What `c` adds to the word if the word goes on after it, or 0.
  [[nodiscard]] char as_joiner(UChar32 c) const {
    if (word_.empty() || joiner_ != 0) {
      return 0;
    }
    if (c == U'’') {
      return '\'';
    }
    const bool joins = c == '\'' || c == '_' || (last_kind_ == Kind::kDigit && (c == '.' || c == ','));
    return joins ? static_cast<char>(c) : '\0';
  }

  void extend_word(Kind kind, std::string_view character) {
    if (word_.size() >= kMaxWordBytes || ((joiner_ == '.' || joiner_ == ',') && kind != Kind::kDigit)) {
      end_word();
    }
    if (joiner_ != 0) {
      word_.push_back(joiner_);
      joiner_ = 0;
    }
    last_kind_ = kind;
    if (character.size() == 1) {
      word_.push_back(options_.tokenize == Tokenize::kWords ? lower_ascii(character[0]) : character[0]);
    } else {
      word_.append(character);
      ascii_ = false;
      unspaced_ = unspaced_ || kind == Kind::kUnspaced;
    }
  }

  /// The same for the run of plain letters that `text` starts with, which is most of a text. Returns its
  /// length.
  std::size_t take_ascii_letters(std::string_view text) {
    const auto is_letter = [&](unsigned char c) { return c < 0x80 && ascii_kinds_[c] == Kind::kLetter; };
    text = text.substr(0, kMaxWordBytes - std::min(word_.size(), kMaxWordBytes));
    text = {text.begin(), std::ranges::find_if_not(text, is_letter)};
    if (!text.empty()) {
      last_kind_ = Kind::kLetter;
      word_.append(text);
      if (options_.tokenize == Tokenize::kWords) {
        const auto added = word_.end() - std::ssize(text);
        std::transform(added, word_.end(), added, lower_ascii);
      }
    }
    return text.size();
  }

  void end_word() {
    if (ascii_) {
      emit(word_);
    } else {
      emit_unicode(icu::UnicodeString::fromUTF8(word_));
    }
    if (joiner_ != 0) {
      emit_symbol({&joiner_, 1});
    }
    word_.clear();
    joiner_ = 0;
    ascii_ = true;
    unspaced_ = false;
  }

  void emit_unicode(const icu::UnicodeString& word) {
    if (!unspaced_) {
      emit_normalized(word);
      return;
    }
    UErrorCode status = U_ZERO_ERROR;
    if (!breaker_) {
      breaker_.reset(icu::BreakIterator::createWordInstance(icu::Locale::getRoot(), status));
    }
    const icu::UnicodeString run = compose_->normalize(word, status);
    check(status);
    breaker_->setText(run);
    for (int32_t start = 0, end = 0; (end = breaker_->next()) != icu::BreakIterator::DONE; start = end) {
      if (options_.keep_punctuation || u_ispunct(run.char32At(start)) == 0) {
        emit_normalized(run.tempSubStringBetween(start, end));
      }
    }
  }

  void emit_normalized(icu::UnicodeString word) {
    UErrorCode status = U_ZERO_ERROR;
    if (options_.tokenize == Tokenize::kWords) {
      const icu::Normalizer2& plain = icu::FilteredNormalizer2(*fold_, typography());
      word = plain.normalize(word, status);
      word.toLower(icu::Locale::getRoot());
    }
    word = compose_->normalize(word, status);
    check(status);
    emit(as_token(word));
  }

  void emit_symbol(std::string_view symbol) {
    if (options_.keep_punctuation) {
      emit(symbol == "’" ? "'" : symbol);
    }
  }

  void emit(std::string_view token) {
    if (!token.empty()) {
      sink_(token);
      line_has_tokens_ = true;
    }
  }

  const ReadOptions& options_;
  const TokenSink& sink_;
  std::array<Kind, 0x80> ascii_kinds_{};
  const icu::Normalizer2* compose_;
  const icu::Normalizer2* fold_;
  std::unique_ptr<icu::BreakIterator> breaker_;

  std::string word_;
  Kind last_kind_ = Kind::kSpace;
  char joiner_ = 0;  // Follows word_, and waits for the next character to say whether it belongs to it.
  bool ascii_ = true;
  bool unspaced_ = false;
  bool line_has_tokens_ = false;
};

}  // namespace

void read_tokens(const std::vector<std::string>& paths, const ReadOptions& options, const TokenSink& sink) {
  // A mistyped last name should not wait for the files before it.
  for (const std::string& path : paths) {
    if (access(path.c_str(), R_OK) != 0) {
      throw std::runtime_error(path + " cannot be read: " + std::strerror(errno));
    }
  }
  for (const std::string& path : paths) {
    bool empty = true;
    const TokenSink watched = [&](std::string_view token) {
      empty = false;
      sink(token);
    };
    Tokenizer tokenizer(options, watched);
    decode_file(path, options.encoding, options.replace_errors,
                [&](std::string_view text) { tokenizer.feed(text); });
    tokenizer.end_line();
    if (empty) {
      throw std::runtime_error(path + " is empty: it holds no words.");
    }
  }
}

std::vector<std::string> tokenize(std::string_view text, const ReadOptions& options) {
  if (valid_utf8_prefix(text) != text.size()) {
    throw std::runtime_error("\"" + std::string(text) + "\" is not UTF-8.");
  }
  std::vector<std::string> tokens;
  const TokenSink sink = [&](std::string_view token) { tokens.emplace_back(token); };
  Tokenizer tokenizer(options, sink);
  tokenizer.feed(text);
  tokenizer.end_line();
  if (!tokens.empty()) {
    tokens.pop_back();
  }
  return tokens;
}

std::string fold(std::string_view word) {
  if (is_ascii(word)) {
    std::string lower(word);
    std::ranges::transform(lower, lower.begin(), lower_ascii);
    return lower;
  }
  const auto text = icu::UnicodeString::fromUTF8(word);
  if (valid_utf8_prefix(word) < word.size() ||
      (text.countChar32() == 1 && classify(text.char32At(0), Tokenize::kWords) == Kind::kSymbol)) {
    return std::string(word);
  }
  UErrorCode status = U_ZERO_ERROR;
  const icu::Normalizer2* folder = icu::Normalizer2::getNFKCCasefoldInstance(status);
  check(status);
  return as_token(folder->normalize(text, status));
}

}  // namespace sampled::text
