#include "word2vec/text/encodings.h"

#include <algorithm>
#include <array>
#include <cstdint>

namespace sampled::text {
namespace {

constexpr std::size_t kNone = std::string_view::npos;

bool is_high(char byte) {
  return static_cast<unsigned char>(byte) >= 0x80;
}

// The first run of bytes beyond ASCII for which is_it(run, the byte after it) holds, or an empty view.
template <typename Predicate>
std::string_view find_run(std::string_view bytes, const Predicate& is_it) {
  for (auto end = bytes.begin(); end != bytes.end();) {
    const auto start = std::find_if(end, bytes.end(), is_high);
    end = std::find_if_not(start, bytes.end(), is_high);
    if (start != end && is_it(std::string_view(start, end), end == bytes.end() ? ' ' : *end)) {
      return {start, end};
    }
  }
  return {};
}

bool is_foreign(std::string_view run, char next) {
  const auto first = static_cast<unsigned char>(run[0]);
  if (valid_utf8_prefix(run) == run.size()) {
    // A letter and closing marks, as in "CAFÉ”", are UTF-8 by chance. Â, Ã and â hardly ever end a word.
    return first <= 0xC3 || first == 0xE2 ||
           run.find_first_not_of("\x85\x91\x92\x93\x94\x96\x97\x99\xA0\xAB\xAE\xBB", 1) != kNone;
  }
  // Shift-JIS starts its characters with bytes that Windows-1252 lacks or keeps for rare signs, and may end
  // them in ASCII. Other scripts make whole words of what would be accented letters.
  return run.find_first_of("\x81\x83\x88\x8D\x8F\x90\x98\x9D") != kNone ||
         (first == 0x82 && run.size() > 1) ||
         (first < 0xA0 && std::string_view("@\\^`{|}~").find(next) != kNone) ||
         std::ranges::count_if(run, [](unsigned char byte) { return byte >= 0xC0; }) > 3;
}

}  // namespace

bool is_ascii(std::string_view bytes) {
  char all = 0;
  for (const char byte : bytes) {
    all = static_cast<char>(all | byte);
  }
  return !is_high(all);
}

std::size_t valid_utf8_prefix(std::string_view bytes) {
  constexpr std::array<char32_t, 5> kLeastOfLength{0, 0, 0x80, 0x800, 0x10000};
  const auto is_trail = [](unsigned char byte) { return byte >> 6 == 2; };
  for (std::size_t next = 0; next < bytes.size();) {
    const std::size_t start = next;
    const std::size_t length = std::countl_one(static_cast<unsigned char>(bytes[start]));
    if (length == 0) {
      ++next;
      continue;
    }
    if (length == 1 || length > 4 || start + length > bytes.size() ||
        !std::ranges::all_of(bytes.substr(start + 1, length - 1), is_trail)) {
      return start;
    }
    const char32_t c = next_character(bytes, next);
    if (c < kLeastOfLength[length] || (c >= 0xD800 && c <= 0xDFFF) || c > 0x10FFFF) {
      return start;
    }
  }
  return bytes.size();
}

bool looks_western(std::string_view bytes) {
  std::int64_t lead = 0;
  find_run(bytes, [&](std::string_view run, char /*next*/) {
    lead += run.size() == 1 ? 1 : -1;
    return false;
  });
  return lead > 0;
}

std::string_view find_foreign_run(std::string_view bytes) {
  return find_run(bytes, is_foreign);
}

bool looks_like_utf16(std::string_view bytes) {
  const std::size_t zeros = std::ranges::count(bytes, '\0');
  return zeros * 4 > bytes.size() && zeros * 2 <= bytes.size() && !byte_order(bytes, 2).empty();
}

// Text in any script has spaces or line ends, whose mirror images are characters that nobody uses.
std::string byte_order(std::string_view bytes, std::size_t width) {
  const auto is_blank = [](char byte) { return byte == ' ' || byte == '\t' || byte == '\n' || byte == '\r'; };
  std::size_t little = 0;
  std::size_t big = 0;
  for (std::size_t i = 0; i + width <= bytes.size(); i += width) {
    const char first = bytes[i];
    const char last = bytes[i + width - 1];
    little += is_blank(first) && last == '\0' ? 1 : 0;
    big += is_blank(last) && first == '\0' ? 1 : 0;
  }
  return little > 16 * big ? "LE" : big > 16 * little ? "BE" : "";
}

}  // namespace sampled::text
