#include "word2vec/tool/questions.h"

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <cstdio>
#include <optional>
#include <stdexcept>

#include "word2vec/text/decoder.h"

namespace word2vec {
namespace {

namespace text = sampled::text;
using Fields = std::vector<std::string>;

// With plain spaces, and without their ends.
std::vector<std::string> read_lines(const std::string& path, const text::ReadOptions& options) {
  std::vector<std::string> lines(1);
  char previous = 0;
  text::decode_file(path, options.encoding, options.replace_errors, [&](std::string_view block) {
    for (const char c : block) {
      if (c == '\r' || (c == '\n' && previous != '\r')) {
        lines.emplace_back();
      } else if (c == '\xA0' && previous == '\xC2') {
        lines.back().back() = ' ';  // A no-break space.
      } else if (c == '\t' || static_cast<unsigned char>(c) >= ' ') {
        lines.back().push_back(c);
      }
      previous = c;
    }
  });
  return lines;
}

std::string_view trim(std::string_view field) {
  field.remove_prefix(std::min(field.find_first_not_of(" \t"), field.size()));
  return field.substr(0, field.find_last_not_of(" \t") + 1);
}

// The fields, without the spaces and quotes around them. With a space as the separator, a tab is one too.
Fields split(std::string line, char separator) {
  std::ranges::replace(line, '\t', separator == '\t' ? '\t' : ' ');
  line.push_back(separator);
  Fields fields;
  for (std::size_t start = 0; (start = line.find_first_not_of(' ', start)) < line.size();) {
    const std::size_t close = line[start] == '"' ? line.find(std::string{'"', separator}, start + 1) : start;
    const std::size_t end = line.find(separator, close == std::string::npos ? start : close);
    const std::string_view field = trim(std::string_view(line).substr(start, end - start));
    const bool quoted = field.size() > 1 && field.starts_with('"') && field.ends_with('"');
    fields.emplace_back(quoted ? trim(field.substr(1, field.size() - 2)) : field);
    start = end + 1;
  }
  return fields;
}

Fields without_empty(Fields fields) {
  std::erase(fields, "");
  return fields;
}

std::optional<double> parse_rating(std::string field) {
  std::ranges::replace(field, ',', '.');
  double value = 0;
  const char* end = field.data() + field.size();
  const auto [stop, error] = std::from_chars(field.data(), end, value);
  return error == std::errc() && stop == end && std::isfinite(value) ? std::optional(value) : std::nullopt;
}

/// Where the two words and the rating stand in a row of `width` fields.
struct Columns {
  std::array<std::size_t, 3> places{0, 1, 2};
  std::size_t width = 3;

  /// The words and the rating, or nothing if they are not there.
  [[nodiscard]] Fields pick(Fields fields) const {
    fields = width == 3 ? without_empty(fields) : fields;
    if (std::ranges::max(places) >= fields.size() || without_empty(fields).size() > width) {
      return {};
    }
    fields = without_empty({fields[places[0]], fields[places[1]], fields[places[2]]});
    return fields.size() == 3 && parse_rating(fields[2]) ? fields : Fields();
  }
};

// Such as "Word 1" and "Word 2", or x and y, in any language.
bool are_numbered(const std::string& first, const std::string& second) {
  const auto [a, b] = std::ranges::mismatch(first, second);
  return a != first.end() && b != second.end() && std::equal(a + 1, first.end(), b + 1, second.end()) &&
         ((*a == '1' && *b == '2') ||
          (a + 1 == first.end() && (*a == '0' || *a == 'a' || *a == 'x') && *b == *a + 1));
}

// Whether the field is more likely a rating, perhaps a bad or missing one, than the name of a column.
bool is_value(const std::string& field) {
  constexpr std::array kMissing{"", "na", "n/a", "nan", "null", "none"};
  return std::ranges::count(kMissing, field) > 0 || field.find_first_of("0123456789+-.?") == 0;
}

// The columns that a header names, or nothing if the fields are no header.
std::optional<Columns> find_columns(Fields names) {
  const auto names_rating = [](const std::string& name) {
    constexpr std::array kParts{"sim",     "scor",  "rating", "human", "mean",
                                "average", "relat", "gold",   "value", "label"};
    return std::ranges::any_of(kParts,
                               [&](const char* part) { return name.find(part) != std::string::npos; });
  };
  if (without_empty(names).size() == 3 && !names[0].empty()) {
    names = without_empty(names);
  }
  for (std::string& name : names) {
    name = text::fold(name.substr(name.starts_with('#') ? 1 : 0));
    std::erase(name, ' ');
  }
  for (std::size_t a = 0; a < names.size(); ++a) {
    for (std::size_t b = a + 1; b < names.size(); ++b) {
      for (std::size_t rating = 0; are_numbered(names[a], names[b]) && rating < names.size(); ++rating) {
        if (rating != a && rating != b && !is_value(names[rating]) &&
            (names.size() == 3 || names_rating(names[rating]))) {
          return Columns{.places = {a, b, rating}, .width = names.size()};
        }
      }
    }
  }
  const auto rating = static_cast<std::size_t>(
      std::ranges::find_if(names.rbegin(), names.rend(), names_rating).base() - names.begin());
  if (names.size() != 3 || rating == 0 || std::ranges::any_of(names, is_value)) {
    return std::nullopt;
  }
  return Columns{.places = {rating == 1 ? 1U : 0U, rating == 3 ? 1U : 2U, rating - 1}};
}

/// A file as it reads with one separator.
struct Reading {
  Questions questions;
  std::optional<std::size_t> first_bad_line;
  std::string note;
};

Reading read_with(char separator, const std::vector<std::string>& lines, bool rated) {
  Reading reading;
  Columns columns;
  for (std::size_t number = 0; number < lines.size(); ++number) {
    const std::string_view line = trim(lines[number]);
    const Fields fields = split(lines[number], separator);
    Fields row = rated ? columns.pick(fields) : without_empty(fields);
    const bool marked = line.starts_with('#') || line.starts_with(':');
    const bool heading = marked && (line.size() == 1 || line[1] == ' ');
    if (!heading && row.size() == (rated ? 3 : 4)) {
      if (rated) {
        reading.questions.ratings.push_back(*parse_rating(row.back()));
        row.pop_back();
      }
      reading.questions.words.push_back(std::move(row));
    } else if (const auto named =
                   rated && reading.questions.words.empty() ? find_columns(fields) : std::nullopt) {
      columns = *named;
      reading.first_bad_line.reset();  // What stands above a header is a title.
      reading.note = columns.width > 3 ? fields[columns.places[2]] : "";
    } else if (const bool full = rated && separator != ' ' && without_empty(fields).size() == columns.width;
               !heading && (!marked || full) && !line.starts_with("sep=") &&
               line.find_first_not_of(",;\" \t") != std::string::npos) {
      reading.first_bad_line = reading.first_bad_line.value_or(number);
    }
  }
  return reading;
}

Questions read_questions(const std::string& path, const text::ReadOptions& options, bool rated) {
  const std::vector<std::string> lines = read_lines(path, options);
  // The separator that most lines fit. Spaces come last, because they may follow the others.
  Reading best = read_with('\t', lines, rated);
  for (const char separator : {';', ',', ' '}) {
    if (Reading other = read_with(separator, lines, rated);
        other.questions.words.size() > best.questions.words.size()) {
      best = std::move(other);
    }
  }
  if (best.first_bad_line) {
    throw std::runtime_error(
        path + ": a line must hold " + (rated ? "two words and a number such as 7.5" : "four words") +
        ", separated by spaces, tabs, commas or semicolons, but line " +
        std::to_string(*best.first_bad_line + 1) + " is \"" + lines[*best.first_bad_line].substr(0, 200) +
        "\"." + (rated ? " A header must have names such as word1, word2 and score." : ""));
  }
  if (best.questions.words.empty()) {
    throw std::runtime_error(path + " is empty: it holds no questions.");
  }
  if (!best.note.empty()) {
    std::fprintf(stderr, "note: %s: the ratings are those of the column \"%s\".\n", path.c_str(),
                 best.note.c_str());
  }
  best.questions.path = path;
  return std::move(best.questions);
}

}  // namespace

Questions read_analogies(const std::string& path, const text::ReadOptions& options) {
  return read_questions(path, options, /*rated=*/false);
}

Questions read_pairs(const std::string& path, const text::ReadOptions& options) {
  return read_questions(path, options, /*rated=*/true);
}

}  // namespace word2vec
