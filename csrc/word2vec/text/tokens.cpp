#include "word2vec/text/tokens.h"

#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstring>
#include <stdexcept>

#include "word2vec/text/decoder.h"
#include "word2vec/text/encodings.h"
#include "word2vec/text/gzip.h"
#include "word2vec/text/unicode.h"

namespace sampled::text {
namespace {

char lower_ascii(char c) {
  return c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c;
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

  /// Takes valid UTF-8. A word may go on in the next call.
  void feed(std::string_view text) {
    for (std::size_t next = 0; next < text.size();) {
      const std::size_t start = next += word_.empty() ? take_plain_words(text.substr(next)) : 0;
      if (start == text.size()) {
        break;
      }
      const char32_t c = next_character(text, next);
      const Kind kind = c < 0x80 ? ascii_kinds_[c] : classify_unicode(c, options_.tokenize);
      if (kind >= Kind::kLetter || (kind == Kind::kMark && !word_.empty())) {
        extend_word(kind, text.substr(start, next - start));
        next += take_ascii_letters(text.substr(next));
      } else if (options_.tokenize == Tokenize::kCommas && kind != Kind::kLineBreak) {
        part_fields(c);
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
    quoted_ = false;
    if (line_has_tokens_) {
      sink_(kLineEnd);
      line_has_tokens_ = false;
    }
  }

 private:
  // Bounds memory where there is nothing to split at.
  static constexpr std::size_t kMaxWordBytes = 1 << 16;

  // What `c` adds to the word if the word goes on after it, or 0.
  [[nodiscard]] char as_joiner(char32_t c) const {
    if (word_.empty() || joiner_ != 0) {
      return 0;
    }
    if (c == U'’') {
      return '\'';
    }
    const bool joins = c == '\'' || c == '_' || (last_kind_ == Kind::kDigit && (c == '.' || c == ','));
    return joins ? static_cast<char>(c) : '\0';
  }

  // With kCommas, takes a character that is no part of a word.
  void part_fields(char32_t c) {
    if (c == '"') {
      quoted_ = word_.empty() && !quoted_;
    } else if (!quoted_ && (c == ',' || c == ';' || c == '\t')) {
      end_word();
    } else if (!word_.empty()) {
      joiner_ = '_';
    }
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

  /// The same for the run of plain letters that `text` starts with. Returns its length.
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

  /// Most of a text is words that are right as they stand, each with a space after it. This passes on those
  /// that `text` starts with, and returns their length.
  std::size_t take_plain_words(std::string_view text) {
    std::size_t start = 0;
    for (std::size_t end = 0; end < text.size() && options_.tokenize != Tokenize::kCommas; ++end) {
      if (!is_plain_[static_cast<unsigned char>(text[end])]) {
        if (text[end] != ' ' || end - start > kMaxWordBytes) {
          break;
        }
        emit(text.substr(start, end - start));
        start = end + 1;
      }
    }
    return start;
  }

  void end_word() {
    if (ascii_) {
      emit(word_);
    } else {
      emit_unicode(word_, unspaced_, options_, [this](std::string_view token) { emit(token); });
    }
    if (joiner_ != 0) {
      emit_symbol({&joiner_, 1});
    }
    word_.clear();
    joiner_ = 0;
    ascii_ = true;
    unspaced_ = false;
  }

  void emit_symbol(std::string_view symbol) {
    if (options_.keep_punctuation && options_.tokenize == Tokenize::kWords) {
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
  std::array<bool, 0x100> is_plain_{};

  std::string word_;
  Kind last_kind_ = Kind::kSpace;
  char joiner_ = 0;  // Follows word_, and waits for the next character to say whether it belongs to it.
  bool ascii_ = true;
  bool unspaced_ = false;
  bool quoted_ = false;
  bool line_has_tokens_ = false;
};

}  // namespace

void read_tokens(const std::vector<std::string>& paths, const ReadOptions& options, const TokenSink& sink) {
  // A mistyped last name should not wait for the files before it.
  for (const std::string& path : paths) {
    if (access(path.c_str(), R_OK) != 0) {
      throw FileError(path + " cannot be read: " + std::strerror(errno), errno);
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
  return valid_utf8_prefix(word) < word.size() ? std::string(word) : fold_unicode(word);
}

}  // namespace sampled::text
