#include "word2vec/tool/questions.h"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <iostream>
#include <span>

#include "word2vec/text/input.h"

namespace word2vec {
namespace {

namespace text = sampled::text;
using Fields = std::vector<std::string>;

// NaN if the field is no finite number.
double as_number(std::string field) {
  std::ranges::replace(field, ',', '.');
  double value = NAN;
  const char* end = field.data() + field.size();
  const char* stop = std::from_chars(field.data() + (field.starts_with('+') ? 1 : 0), end, value).ptr;
  return stop == end && std::isfinite(value) ? value : NAN;
}

bool is_number(const std::string& field) {
  return !std::isnan(as_number(field));
}

bool is_filled(const std::string& field) {
  return !field.empty();
}

// Drops the spaces and quotes around each field, and empty fields at the end.
Fields split(std::string line, char separator) {
  std::ranges::replace(line, '\t', separator == '\t' ? '\t' : ' ');
  line.push_back(separator);
  Fields fields;
  for (std::size_t start = 0, end = 0; (start = line.find_first_not_of(' ', start)) < line.size();
       start = end + 1) {
    const std::size_t close = line[start] == '"' ? line.find(std::string{'"', separator}, start + 1) : start;
    end = line.find(separator, close == std::string::npos ? start : close);
    std::string& field = fields.emplace_back(line, start, end - start);
    const char* around = field.size() > 1 && field.starts_with('"') ? "\" " : " ";
    field.erase(field.find_last_not_of(around) + 1).erase(0, field.find_first_not_of(around));
  }
  fields.erase(std::find_if(fields.rbegin(), fields.rend(), is_filled).base(), fields.end());
  return fields;
}

struct Row {
  std::string line;
  std::string place;  // The file and the line's number.
  Fields fields;

  void expect(bool is_right, const char* what = "must hold two words and a number such as 7.5") const {
    if (!is_right) {
      throw std::runtime_error(place + " is \"" + line.substr(0, 200) + "\", but it " + what + ".");
    }
  }
};

// The lines that are neither empty nor headings, split by the separator that gives most of them `least`
// fields.
std::vector<Row> read_rows(const std::string& path, const text::ReadOptions& options, std::size_t least) {
  text::InputFile file(path, options);
  std::vector<Row> rows;
  while (const auto line = file.read_line()) {
    Row& row = rows.emplace_back(Row{std::string(*line), path + ": line " + std::to_string(rows.size() + 1)});
    std::erase_if(row.line, [](unsigned char c) { return c < ' ' && c != '\t'; });
    for (std::size_t at = 0; (at = row.line.find("\u00A0", at)) != std::string::npos;) {
      row.line.replace(at, 2, " ");
    }
  }
  // Spaces count half, because they also stand in titles and after the other separators.
  const char separator = std::ranges::max({'\t', ';', ',', ' '}, {}, [&](char c) {
    return (c == ' ' ? 1 : 2) *
           std::ranges::count_if(rows, [&](const Row& row) { return split(row.line, c).size() >= least; });
  });
  for (Row& row : rows) {
    row.fields = split(row.line, separator);
  }
  std::erase_if(rows, [&](const Row& row) {
    const Fields& fields = row.fields;
    const bool fits =
        fields.size() == least || (fields.size() > least && (separator != ' ' || is_number(fields.back())));
    return row.line.find_first_not_of(",;\" \t") == std::string::npos || row.line.starts_with("sep=") ||
           (fields.at(0).find_first_of("#:") == 0 && ((fields[0] + ' ')[1] == ' ' || !fits));
  });
  if (rows.empty()) {
    file.fail("is empty: it holds no questions.");
  }
  return rows;
}

// The places of the two words and the rating, or another number of places if that is unclear.
std::vector<std::size_t> find_columns(std::span<const Row> rows, const Fields& names, const Fields& given) {
  const auto is_word = [](const std::string& name) { return text::fold(name).starts_with("word"); };
  std::vector<std::size_t> words, ratings, chosen(given.size(), SIZE_MAX);
  for (std::size_t at = 0; at < names.size(); ++at) {
    const auto count = [&](const auto& is) {
      return std::ranges::count_if(
          rows, [&](const Row& row) { return at < row.fields.size() && is(row.fields[at]); });
    };
    const auto named = std::ranges::find_if(given, [&](const std::string& name) {
      return text::fold(name) == text::fold(names[at]) || name == std::to_string(at + 1);
    });
    const bool has_numbers = 2 * count(is_number) >= count(is_filled);
    if (named != given.end()) {
      chosen[named - given.begin()] = at;
    } else if (count(is_filled) == 0 || (at == 0 && names[0].empty() && has_numbers)) {
      continue;  // The latter is how pandas writes its row numbers.
    } else if (std::ranges::count_if(names, is_word) == 2 ? is_word(names[at]) : !has_numbers) {
      words.push_back(at);
    } else if (has_numbers) {
      ratings.push_back(at);
    }
  }
  chosen = given.empty() ? ratings : chosen;
  chosen.insert(chosen.begin(), words.begin(), given.size() < 3 ? words.end() : words.begin());
  return given.size() == 3 || words.size() == 2 ? chosen : std::vector<std::size_t>();
}

}  // namespace

Questions read_analogies(const std::string& path, const text::ReadOptions& options) {
  Questions questions{.path = path};
  for (Row& row : read_rows(path, options, 4)) {
    std::erase(row.fields, "");
    row.expect(row.fields.size() == 4, "must hold four words, or start with : or #");
    questions.words.push_back(row.fields);
  }
  return questions;
}

Questions read_pairs(const std::string& path, const text::ReadOptions& options, const Fields& columns) {
  const std::vector<Row> rows = read_rows(path, options, 3);
  const auto is_full = [](const Row& row) { return std::ranges::count_if(row.fields, is_filled) >= 3; };
  const auto rated = std::ranges::find_if(
      rows, [&](const Row& row) { return is_full(row) && std::ranges::any_of(row.fields, is_number); });
  rows[0].expect(rated != rows.end());
  // The header is the first line that is as wide as that pair, or else the line above it.
  const auto top = std::find_if(rows.begin(), rated, [&](const Row& row) {
    return is_full(row) && (row.fields.size() == rated->fields.size() || &row + 1 == &*rated);
  });
  const std::span pairs(top == rated ? rows.begin() : top + 1, rows.end());
  const Fields names = top != rated ? top->fields
                       : top->fields.size() == 3 && is_number(top->fields[2])
                           ? Fields{"word", "word", "rating"}
                           : Fields(top->fields.size(), "rating");
  const std::vector<std::size_t> places = find_columns(pairs, names, columns);
  top->expect(places.size() == 3 && std::ranges::max(places) < names.size(),
              "does not show which columns hold the two words and the rating. Give --columns RATING or "
              "--columns WORD WORD RATING, by name or by number from 1");
  if (const std::string name = text::fold(names[places[2]]); top != rated) {
    // A pair whose rating is missing or mistyped is no header.
    top->expect(name.find_first_of("0123456789+-.?#") != 0 &&
                std::ranges::count(Fields{"na", "n/a", "nan", "inf", "null", "none"}, name) == 0);
    std::cerr << "note: " << top->place << " is the header. The pairs follow it, rated by \""
              << names[places[2]] << "\".\n";
  }
  Questions questions{.path = path};
  for (const Row& row : pairs) {
    const Fields& fields = row.fields;
    row.expect(std::ranges::max(places) < fields.size() && fields.size() <= names.size() &&
               is_filled(fields[places[0]]) && is_filled(fields[places[1]]) && is_number(fields[places[2]]));
    questions.words.push_back({fields[places[0]], fields[places[1]]});
    questions.ratings.push_back(as_number(fields[places[2]]));
  }
  return questions;
}

}  // namespace word2vec
