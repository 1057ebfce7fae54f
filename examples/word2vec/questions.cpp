#include "word2vec/questions.h"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <optional>
#include <stdexcept>

namespace word2vec {
namespace {

namespace text = sampled::text;
using Fields = std::vector<std::string>;

// With single spaces, and without headings and empty rows.
std::vector<std::string> read_lines(const std::string& path, text::ReadOptions options) {
  options.tokenize = text::Tokenize::kWhitespace;
  std::vector<std::string> lines(1);
  text::read_tokens({path}, options, [&](std::string_view token) {
    if (token == text::kLineEnd) {
      lines.emplace_back();
    } else {
      lines.back().append(lines.back().empty() ? "" : " ").append(token);
    }
  });
  std::erase_if(lines, [](const std::string& line) {
    return line.starts_with(':') || line.starts_with('#') || line.starts_with("sep=") ||
           line.find_first_not_of(",;\" ") == std::string::npos;
  });
  return lines;
}

// The fields that are not empty, without the spaces and quotes around them.
Fields split(std::string_view line, char separator) {
  Fields fields;
  for (std::size_t start = 0; (start = line.find_first_not_of(' ', start)) < line.size();) {
    const std::size_t close = line[start] == '"' ? line.find(std::string{'"', separator}, start + 1) : start;
    const bool quoted_to_end = close == std::string_view::npos && line.ends_with('"');
    const std::size_t from = close == std::string_view::npos ? start : close;
    const std::size_t end = quoted_to_end ? line.size() : std::min(line.find(separator, from), line.size());
    std::string_view field = line.substr(start, end - start);
    field = field.substr(0, field.find_last_not_of(' ') + 1);
    if (field.size() > 1 && field.starts_with('"') && field.ends_with('"')) {
      field = field.substr(1, field.size() - 2);
    }
    if (!field.empty()) {
      fields.emplace_back(field);
    }
    start = end + 1;
  }
  return fields;
}

std::optional<double> parse_rating(std::string field) {
  std::ranges::replace(field, ',', '.');
  double value = 0;
  const char* end = field.data() + field.size();
  const auto [stop, error] = std::from_chars(field.data(), end, value);
  return error == std::errc() && stop == end && std::isfinite(value) ? std::optional(value) : std::nullopt;
}

Questions read_questions(const std::string& path, const text::ReadOptions& options, bool rated) {
  const std::vector<std::string> lines = read_lines(path, options);
  const auto fits = [&](const Fields& fields) {
    return rated ? fields.size() == 3 && parse_rating(fields[2]) : fields.size() == 4;
  };
  // The separator that most lines fit. Spaces come last, because they may follow the others.
  const char separator = std::ranges::max({';', ',', ' '}, {}, [&](char mark) {
    return std::ranges::count_if(lines, [&](const std::string& line) { return fits(split(line, mark)); });
  });
  Questions questions{.path = path, .words = {}, .ratings = {}};
  for (const std::string& line : lines) {
    Fields fields = split(line, separator);
    if (fits(fields)) {
      if (rated) {
        questions.ratings.push_back(*parse_rating(fields[2]));
        fields.pop_back();
      }
      questions.words.push_back(std::move(fields));
    } else if (const bool header = rated && &line == &lines[0] && lines.size() > 1;
               !header || fields.empty() || parse_rating(fields.back())) {
      std::string message = path + ": a line must hold " +
                            (rated ? "two words and a number such as 7.5" : "four words") +
                            ", separated by spaces, tabs, commas or semicolons, but one is \"";
      throw std::runtime_error(message.append(line).append("\"."));
    }
  }
  return questions;
}

}  // namespace

Questions read_analogies(const std::string& path, const text::ReadOptions& options) {
  return read_questions(path, options, /*rated=*/false);
}

Questions read_pairs(const std::string& path, const text::ReadOptions& options) {
  return read_questions(path, options, /*rated=*/true);
}

}  // namespace word2vec
