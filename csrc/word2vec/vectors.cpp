#include "word2vec/vectors.h"

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <optional>
#include <sstream>
#include <utility>

#include "word2vec/text/input.h"
#include "word2vec/text/output.h"
#include "word2vec/text/vocabulary.h"

namespace word2vec {
namespace {

namespace text = sampled::text;

constexpr std::int64_t kMostDim = 1 << 24;
constexpr auto is_blank = [](char c) { return c == ' ' || c == '\t' || c == '\r' || c == '\n'; };

bool all_finite(std::span<const float> row) {
  return std::ranges::all_of(row, [](float value) { return std::isfinite(value); });
}

std::string_view trim(std::string_view line) {
  const auto end = std::find_if_not(line.rbegin(), line.rend(), is_blank).base();
  return {std::find_if_not(line.begin(), end, is_blank), end};
}

// Takes the last field off the line if it is a number with a blank before it. So a word may look like one.
std::optional<float> pop_number(std::string_view& line) {
  const auto last = std::find_if_not(line.rbegin(), line.rend(), is_blank);
  const char* start = std::to_address(std::find_if(last, line.rend(), is_blank).base());
  const char* end = std::to_address(last.base());
  const char* digits = start + (start != end && *start == '+' ? 1 : 0);
  float value = 0;
  std::from_chars_result result = std::from_chars(digits, end, value);
  if (result.ec == std::errc::result_out_of_range) {
    double wide = 0;
    result = std::from_chars(digits, end, wide);
    value = std::abs(wide) < 1 ? static_cast<float>(wide) : INFINITY;
  }
  if (result.ec != std::errc() || result.ptr != end || start == line.data()) {
    return std::nullopt;
  }
  line = line.substr(0, start - line.data());
  return value;
}

class VectorReader {
 public:
  VectorReader(const std::string& path, bool no_header) : path_(path), file_(path) {
    skip_empty_lines();
    std::string_view line = file_.peek_to('\n', '\r');
    std::istringstream fields{std::string(trim(line))};
    if (std::int64_t count = 0; !no_header && fields >> count >> vectors_.dim && fields.eof()) {
      count_ = count;
      file_.skip(line.size());
    } else {
      for (vectors_.dim = 0; pop_number(line);) {
        ++vectors_.dim;
      }
    }
    if (count_.value_or(1) < 1 || vectors_.dim < 1 || vectors_.dim > kMostDim) {
      file_.fail("is not a word2vec file: line " + std::to_string(line_) +
                 " must hold the number of words and the size, or a word and numbers such as 0.5, between "
                 "spaces, in UTF-8.");
    }
    row_.resize(vectors_.dim);
  }

  Vectors read(std::int64_t limit) {
    const bool binary = count_ && !starts_with_text_rows() && starts_with_floats();
    std::int64_t rows = 0;
    for (; rows < limit && skip_empty_lines(); ++rows) {
      if (rows == count_ || !(binary ? read_binary_row() : parse_row(*file_.read_line())) ||
          !all_finite(row_)) {
        fail_after(rows, binary ? "" : ", at line " + std::to_string(line_));
      }
      ++line_;
      if (const std::int32_t unused = seen_.size(); !word_.empty() && seen_.add(word_) == unused) {
        vectors_.values.insert(vectors_.values.end(), row_.begin(), row_.end());
      } else {
        vectors_.left_out.push_back(word_);
      }
    }
    if ((rows < limit && rows < count_) || seen_.size() == 0) {
      fail_after(rows, ", where it ends");
    }
    note(vectors_.left_out, "that are blank or come again, and are left out");
    join_phrases();
    return std::move(vectors_);
  }

 private:
  // Returns whether anything follows. A row may start with blanks, or have one for its word.
  bool skip_empty_lines() {
    const auto may_be_empty = [](std::string_view next) { return !next.empty() && is_blank(next[0]); };
    for (; may_be_empty(file_.peek()) && trim(file_.peek_to('\n', '\r')).empty(); ++line_) {
      file_.read_line();
    }
    return !file_.peek().empty();
  }

  // Reads from the end of the line, because published words may have spaces in them.
  bool parse_row(std::string_view line) {
    for (std::size_t left = row_.size(); left > 0; --left) {
      const std::optional<float> number = pop_number(line);
      if (!number) {
        return false;
      }
      row_[left - 1] = *number;
    }
    word_ = line = trim(line);
    return !pop_number(line);
  }

  bool starts_with_text_rows() {
    for (std::size_t start = 0, rows = 0; rows < 2 && start < file_.peek(start + 1).size();) {
      const std::string_view line = file_.peek_to('\n', '\r', start).substr(start);
      start += line.size() + 1;
      rows += trim(line).empty() ? 0 : 1;
      if (!trim(line).empty() && !parse_row(line)) {
        return false;
      }
    }
    return true;
  }

  // Nothing marks the binary format, and any bytes are floats. So bytes that are also text count only if all
  // their floats lie between 2^-11 and 2^11, which digits, signs, commas and blanks never do.
  bool starts_with_floats() {
    const std::size_t start = file_.peek_to(' ', ' ').size() + 1;
    const std::size_t size = row_.size() * sizeof(float);
    const std::string_view all = file_.peek(start + size + 3);
    const std::string_view rest = all.substr(std::min(start, all.size()));
    const auto is_control = [](char c) { return c >> 5 == 0 && !is_blank(c); };
    const auto is_usual = [](float x) { return std::abs(x) >= 0x1p-11 && std::abs(x) < 0x1p11; };
    return text::valid_utf8_prefix(rest) < std::min(size, rest.size()) ||
           std::ranges::any_of(rest.substr(0, size), is_control) ||
           (rest.copy(reinterpret_cast<char*>(row_.data()), size) == size &&
            std::ranges::all_of(row_, is_usual));
  }

  bool read_binary_row() {
    const std::size_t start = file_.peek_to(' ', ' ', file_.peek(2).starts_with("  ") ? 1 : 0).size() + 1;
    const std::size_t size = row_.size() * sizeof(float);
    const std::string_view bytes = file_.peek(start + size);
    word_ = trim(bytes.substr(0, start));
    file_.skip(start + size);
    return bytes.size() >= start && bytes.copy(reinterpret_cast<char*>(row_.data()), size, start) == size;
  }

  // Neither format is meant to hold a blank in a word. A phrase keeps them only if its other name is taken.
  void join_phrases() {
    std::vector<std::string> joined;
    for (std::string& word : vectors_.words = seen_.words()) {
      std::ranges::replace_if(word_ = word, is_blank, '_');
      if (const std::int32_t unused = seen_.size(); word_ != word && seen_.add(word_) == unused) {
        joined.push_back(std::exchange(word, word_));
      }
    }
    note(joined, "with spaces, which become underscores");
  }

  void note(const std::vector<std::string>& words, const std::string& what) {
    if (!words.empty()) {
      vectors_.notes.push_back(path_ + " has words " + what + ": " + std::to_string(words.size()) +
                               ", such as \"" + words[0] + "\".");
    }
  }

  [[noreturn]] void fail_after(std::int64_t rows, const std::string& place) const {
    file_.fail("is damaged after " + std::to_string(rows) + " words" + place + ": it should hold " +
               (count_ ? std::to_string(*count_) + " " : "") + "words, each with " +
               std::to_string(vectors_.dim) + " finite numbers such as 0.5, as its first line says.");
  }

  std::string path_;
  text::InputFile file_;
  std::optional<std::int64_t> count_;  // As the header gives it.
  std::int64_t line_ = 1;
  Vectors vectors_;
  text::Vocabulary seen_;
  std::string word_;
  std::vector<float> row_;
};

}  // namespace

void write_vectors(const std::string& path, std::span<const std::string> words, const float* values,
                   std::int64_t dim, bool binary) {
  const auto expect = [&](bool holds, const auto&... why) {
    if (!holds) {
      throw std::invalid_argument(((path + " cannot be written: ") + ... + why));
    }
  };
  expect(!words.empty() && dim > 0 && dim <= kMostDim, "there must be a word, with 1 to 2^24 numbers.");
  text::Vocabulary seen;
  for (std::int64_t id = 0; const std::string& word : words) {
    expect(!word.empty() && std::ranges::none_of(word, is_blank) && seen.add(word) == id,
           "word2vec's formats cannot hold \"", word,
           "\". A word must have no spaces, and be neither empty nor written like another. Rename it.");
    expect(all_finite(std::span(values + id++ * dim, dim)), "the vector of \"", word, "\" is not finite.");
  }
  const auto write = [&](std::ostream& stream) {
    stream << std::to_string(words.size()) + ' ' + std::to_string(dim) + '\n';
    std::string line;
    for (std::int64_t id = 0; id < std::ssize(words); ++id) {
      const std::span<const float> row(values + id * dim, dim);
      line = words[id];
      if (binary) {
        line.append(" ").append(reinterpret_cast<const char*>(row.data()), row.size_bytes());
      } else {
        for (const float value : row) {
          // The shortest digits that read back as the same float.
          std::array<char, 32> digits{' '};
          line.append(digits.data(),
                      std::to_chars(digits.data() + 1, digits.data() + digits.size(), value).ptr);
        }
      }
      stream << line.append("\n");
    }
  };
  text::replace_file(path, write, text::asks_for_gzip(path));
}

Vectors read_vectors(const std::string& path, std::int64_t limit, bool no_header) {
  return VectorReader(path, no_header).read(limit);
}

}  // namespace word2vec
