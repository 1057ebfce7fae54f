#include "word2vec/text/tokens.h"

#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <stdexcept>
#include <utility>

#include "word2vec/text/input.h"
#include "word2vec/text/unicode.h"

namespace sampled::text {
namespace {

constexpr std::size_t kMaxWordBytes = 1 << 16;  // Bounds memory where there is nothing to split at.

char lower_ascii(char c) {
  return c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c;
}

bool is_ascii(std::string_view text) {
  return std::ranges::all_of(text, [](unsigned char c) { return c < 0x80; });
}

Kind classify_ascii(char c, Tokenize mode) {
  if (c == '\n' || c == '\r') {
    return Kind::kLineBreak;
  }
  if (mode == Tokenize::kCommas && (c == ',' || c == ';' || c == ' ' || c == '"')) {
    return Kind::kSymbol;
  }
  if (c <= ' ' || c == 0x7F) {
    return Kind::kSpace;
  }
  if (mode != Tokenize::kWords || (lower_ascii(c) >= 'a' && lower_ascii(c) <= 'z')) {
    return Kind::kLetter;
  }
  return c >= '0' && c <= '9' ? Kind::kDigit : Kind::kSymbol;
}

class Tokenizer {
 public:
  Tokenizer(const ReadOptions& options, const TokenSink& sink) : options_(options), sink_(sink) {
    for (int c = 0; c < 0x80; ++c) {
      ascii_kinds_[c] = classify_ascii(static_cast<char>(c), options.tokenize);
      is_plain_[c] =
          ascii_kinds_[c] >= Kind::kLetter && (options.tokenize != Tokenize::kWords || c < 'A' || c > 'Z');
    }
  }

  /// Takes valid UTF-8, and returns how much. Unless this is the `last`, a word that may go on is left.
  std::size_t feed(std::string_view text, bool last) {
    for (std::size_t next = 0; next < text.size();) {
      const std::size_t start = next;
      // Most of a text is words that are right as they stand, each with a space after it.
      const std::size_t plain =
          std::find_if(text.begin() + start, text.end(), [&](unsigned char c) { return !is_plain_[c]; }) -
          text.begin();
      if (plain < text.size() && text[plain] == ' ' && options_.tokenize != Tokenize::kCommas) {
        emit(text.substr(start, plain - start));
        next = plain + 1;
      } else if (const Kind kind = take(text, next); kind == Kind::kLineBreak) {
        end_line();
      } else if (options_.tokenize == Tokenize::kCommas) {
        next = std::max(next, plain);
        extend_field(kind, text.substr(start, next - start));
      } else if (kind >= Kind::kLetter) {
        const bool unspaced = take_word(text, next = plain > start ? plain - 1 : start);
        if (!last && start > 0 && next + std::size("’") > text.size()) {
          return start;
        }
        word_ = text.substr(start, next - start);
        end_word(unspaced);
      } else if (kind == Kind::kSymbol && options_.keep_punctuation) {
        emit(text.substr(start, next - start) == "’" ? "'" : text.substr(start, next - start));
      }
    }
    return text.size();
  }

  void end_line() {
    end_word();
    quoted_ = false;
    if (std::exchange(line_has_tokens_, false)) {
      sink_(kLineEnd);
      is_empty = false;
    }
  }

  bool is_empty = true;

 private:
  Kind take(std::string_view text, std::size_t& next) const {
    const char32_t c = next < text.size() ? next_character(text, next) : ' ';
    return c < 0x80 ? ascii_kinds_[c] : classify_unicode(c, options_.tokenize);
  }

  // Moves `end` from a letter to the end of its word. Returns whether it passed a letter that is kUnspaced.
  bool take_word(std::string_view text, std::size_t& end) const {
    bool unspaced = false;
    for (Kind last = Kind::kSpace;;) {
      std::size_t next = end;
      Kind kind = take(text, next);
      const std::string_view c = text.substr(end, next - end);
      if (kind == Kind::kSymbol &&
          (c == "'" || c == "’" || c == "_" || (last == Kind::kDigit && (c == "." || c == ",")))) {
        kind = take(text, next);
      }
      if (kind < Kind::kMark || (last == Kind::kDigit && kind != last && (c == "." || c == ","))) {
        return unspaced;
      }
      unspaced = unspaced || kind == Kind::kUnspaced;
      last = kind;
      end = next;
    }
  }

  // With kCommas, takes one character or some letters.
  void extend_field(Kind kind, std::string_view part) {
    if (kind >= Kind::kLetter) {
      if (std::exchange(has_gap_, false) && !word_.empty()) {
        word_ += '_';
      }
      word_ += part;
    } else if (part == "\"") {
      quoted_ = word_.empty() && !quoted_;
    } else if (!quoted_ && (part == "," || part == ";" || part == "\t")) {
      end_word();
    } else {
      has_gap_ = true;
    }
  }

  void end_word(bool unspaced = false) {
    const bool ascii = is_ascii(word_);
    if (options_.tokenize == Tokenize::kWords) {
      std::ranges::transform(word_, word_.begin(), lower_ascii);
      for (std::size_t at = 0; !ascii && (at = word_.find("’", at)) != std::string::npos;) {
        word_.replace(at, std::size("’") - 1, "'");
      }
    }
    if (ascii) {
      emit(word_);
    } else {
      emit_unicode(word_, unspaced, options_, [this](std::string_view token) { emit(token); });
    }
    word_.clear();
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
  std::array<bool, 0x100> is_plain_{};
  std::string word_;
  bool has_gap_ = false;
  bool quoted_ = false;
  bool line_has_tokens_ = false;
};

}  // namespace

void read_tokens(const std::vector<std::string>& paths, const ReadOptions& options, const TokenSink& sink) {
  // A mistyped last name should not wait for the files before it.
  for (const std::string& path : paths) {
    if (access(path.c_str(), R_OK) != 0) {
      throw std::system_error(errno, std::generic_category(), path + " cannot be read");
    }
  }
  for (const std::string& path : paths) {
    InputFile file(path, options);
    Tokenizer tokenizer(options, sink);
    for (std::string_view text; !(text = file.peek(kMaxWordBytes)).empty();) {
      file.skip(tokenizer.feed(text, /*last=*/text.size() < kMaxWordBytes));
    }
    tokenizer.end_line();
    if (tokenizer.is_empty) {
      file.fail("is empty: it holds no words.");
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
  tokenizer.feed(text, /*last=*/true);
  tokenizer.end_line();
  tokens.resize(std::max<std::size_t>(tokens.size(), 1) - 1);
  return tokens;
}

std::string fold(std::string_view word) {
  if (is_ascii(word)) {
    std::string lower(word);
    std::ranges::transform(lower, lower.begin(), lower_ascii);
    return lower;
  }
  return valid_utf8_prefix(word) < word.size() ? std::string(word) : fold_unicode(word);
}

}  // namespace sampled::text
