#include "word2vec/vectors.h"

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <istream>
#include <map>
#include <optional>
#include <sstream>

#include "word2vec/text/encodings.h"
#include "word2vec/text/input.h"
#include "word2vec/text/output.h"

namespace word2vec {
namespace {

namespace text = sampled::text;

constexpr std::string_view kBlanks = " \t\r\n";
constexpr std::int64_t kMostDim = 1 << 24;

std::string_view trim_end(std::string_view line) {
  return line.substr(0, line.find_last_not_of(kBlanks) + 1);
}

// Takes the last field off the line if it is a number.
std::optional<float> pop_number(std::string_view& line) {
  const std::size_t start = line.find_last_of(kBlanks) + 1;
  const char* end = line.data() + line.size();
  float value = 0;
  std::from_chars_result result = std::from_chars(line.data() + start, end, value);
  if (result.ec == std::errc::result_out_of_range) {
    double wide = 0;
    result = std::from_chars(line.data() + start, end, wide);
    value = std::abs(wide) < 1 ? static_cast<float>(wide) : INFINITY;
  }
  if (result.ec != std::errc() || result.ptr != end) {
    return std::nullopt;
  }
  line = trim_end(line.substr(0, start));
  return value;
}

// The numbers that end the line, not counting its first field, which is a word even if it looks like one.
std::int64_t count_numbers(std::string_view line) {
  std::int64_t count = 0;
  for (line = trim_end(line); line.find_first_of(kBlanks) != std::string_view::npos && pop_number(line);) {
    ++count;
  }
  return count;
}

// Reads from the end of the line, because published words may have spaces in them.
bool parse_text_row(std::string_view line, std::string& word, std::span<float> row) {
  line = trim_end(line);
  for (std::size_t left = row.size(); left > 0; --left) {
    const std::optional<float> number = pop_number(line);
    if (!number || line.empty()) {
      return false;
    }
    row[left - 1] = *number;
  }
  word = line;
  return count_numbers(line) == 0;
}

class VectorReader {
 public:
  explicit VectorReader(const std::string& path) : path_(path), file_(path), stream_(&file_) {
    stream_.exceptions(std::ios::badbit);  // Lets the file's own errors through.
    read_header();
    row_.resize(vectors_.dim);
  }

  Vectors read(std::int64_t limit) {
    const bool binary = count_ && !rows_are_text();
    std::int64_t rows = 0;
    for (; rows < limit && !(stream_ >> std::ws).eof(); ++rows) {
      if (rows == count_ || !(binary ? read_binary_row() : parse_text_row(next_line(), word_, row_)) ||
          !std::ranges::all_of(row_, [](float value) { return std::isfinite(value); })) {
        fail_after(rows);
      }
      keep_row();
    }
    if (rows < limit && rows < count_) {
      fail_after(rows);
    }
    for (const auto& [what, words] : oddities_) {
      note("has words " + what + ": " + std::to_string(words.count) + ", such as \"" + words.first + "\".");
    }
    return std::move(vectors_);
  }

 private:
  struct Words {
    std::string first;
    std::int64_t count = 0;
  };

  // With its end. CRLF ends a line and then an empty one.
  std::string next_line() {
    std::string line;
    while (!line.ends_with('\n') && !line.ends_with('\r') && file_.sgetc() != EOF) {
      line.push_back(static_cast<char>(file_.sbumpc()));
    }
    return line;
  }

  void read_header() {
    std::string line = next_line();
    line.erase(0, line.starts_with("\uFEFF") ? 3 : 0);
    while (!line.empty() && trim_end(line).empty()) {
      line = next_line();
    }
    std::istringstream fields(line);
    if (std::int64_t count = 0; fields >> count >> vectors_.dim && (fields >> std::ws).eof()) {
      count_ = count;
    } else {
      vectors_.dim = count_numbers(line);
      file_.put_back(line);
    }
    if (count_.value_or(1) < 1 || vectors_.dim < 1 || vectors_.dim > kMostDim) {
      file_.fail(
          "is not a word2vec file: it must start with the number of words and the size, or with a word and "
          "its numbers, in UTF-8.");
    }
    if (!count_) {
      note("has no header line. Taking the size, " + std::to_string(vectors_.dim) + ", from its first word.");
    }
  }

  // Nothing marks the format, but the first two words' numbers tell.
  bool rows_are_text() {
    std::string seen;
    int rows = 0;
    bool is_text = true;
    while (is_text && rows < 2 && file_.sgetc() != EOF) {
      const std::string line = next_line();
      seen += line;
      if (!trim_end(line).empty()) {
        is_text = parse_text_row(line, word_, row_);
        ++rows;
      }
    }
    file_.put_back(seen);
    return is_text;
  }

  bool read_binary_row() {
    const auto bytes = static_cast<std::streamsize>(row_.size() * sizeof(float));
    return std::getline(stream_, word_, ' ').read(reinterpret_cast<char*>(row_.data()), bytes).good();
  }

  void keep_row() {
    const auto notice = [&](const char* what) {
      ++oddities_.try_emplace(what, Words{word_}).first->second.count;
    };
    if (word_.find(' ') != std::string::npos) {
      notice("with spaces, which become underscores");
      std::ranges::replace(word_, ' ', '_');
    }
    if (text::valid_utf8_prefix(word_) < word_.size()) {
      notice("that are not UTF-8");
    }
    if (vectors_.vocabulary.find(word_) != text::Vocabulary::kMissing) {
      notice("that come again, and keep their first vector");
      return;
    }
    vectors_.vocabulary.add(word_);
    vectors_.values.insert(vectors_.values.end(), row_.begin(), row_.end());
  }

  void note(const std::string& what) { vectors_.notes.push_back(path_ + " " + what); }

  [[noreturn]] void fail_after(std::int64_t rows) const {
    file_.fail("is damaged after " + std::to_string(rows) + " words: it should hold " +
               (count_ ? std::to_string(*count_) + " " : "") + "words with " + std::to_string(vectors_.dim) +
               " finite numbers each.");
  }

  std::string path_;
  text::InputFile file_;
  std::istream stream_;
  std::optional<std::int64_t> count_;  // As the header gives it.
  Vectors vectors_;
  std::string word_;
  std::vector<float> row_;
  std::map<std::string, Words> oddities_;
};

}  // namespace

void write_vectors(const std::string& path, std::span<const std::string> words, const float* values,
                   std::int64_t dim, bool binary) {
  const auto write = [&](std::ostream& stream) {
    stream << std::to_string(words.size()) + ' ' + std::to_string(dim) + '\n';
    std::string line;
    for (std::int64_t id = 0; id < std::ssize(words) && stream; ++id) {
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

Vectors read_vectors(const std::string& path, std::int64_t limit) {
  return VectorReader(path).read(limit);
}

}  // namespace word2vec
