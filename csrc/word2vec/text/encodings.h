// What some bytes say about their encoding.
#pragma once

#include <bit>
#include <string>
#include <string_view>

namespace sampled::text {

bool is_ascii(std::string_view bytes);

/// Decodes the character of valid UTF-8 that starts at `next`, and moves `next` past it.
inline char32_t next_character(std::string_view text, std::size_t& next) {
  const auto lead = static_cast<unsigned char>(text[next++]);
  if (lead < 0x80) {
    return lead;
  }
  const int length = std::countl_one(lead);
  char32_t c = lead & (0x7FU >> length);
  for (int i = 1; i < length; ++i) {
    c = c << 6 | (text[next++] & 0x3FU);
  }
  return c;
}

/// The length of the longest prefix of `bytes` that is valid UTF-8.
std::size_t valid_utf8_prefix(std::string_view bytes);

/// Whether most bytes beyond ASCII stand alone, as accents and quotation marks do in Windows-1252.
bool looks_western(std::string_view bytes);

/// The first run of bytes beyond ASCII that text in Windows-1252 would hardly hold, or an empty view.
std::string_view find_foreign_run(std::string_view bytes);

/// Whether most of the bytes are the halves of ASCII characters in UTF-16.
bool looks_like_utf16(std::string_view bytes);

/// "LE" or "BE" for UTF-16 or UTF-32 with units of `width` bytes, or "" if the bytes do not tell.
std::string byte_order(std::string_view bytes, std::size_t width);

}  // namespace sampled::text
