#pragma once

#include <bit>
#include <memory>
#include <string>
#include <string_view>

namespace sampled::text {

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

/// Turns an encoding that iconv knows into UTF-8.
class Decoder {
 public:
  explicit Decoder(const std::string& encoding);

  /// Appends the valid start of `bytes` to `text`, and returns its length. `last` says that no more follow.
  std::size_t convert(std::string_view bytes, std::string& text, bool last) const;

  std::string name;
  std::size_t unit = 1;  ///< Each character has a multiple of this many bytes.

 private:
  std::shared_ptr<void> iconv_;  // UTF-8 needs none.
};

}  // namespace sampled::text
