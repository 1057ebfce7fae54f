#include "word2vec/text/decoder.h"

#include <iconv.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdint>
#include <numeric>
#include <stdexcept>

#include "word2vec/text/tokens.h"

namespace sampled::text {

std::size_t valid_utf8_prefix(std::string_view bytes) {
  constexpr std::array<char32_t, 5> kLeastOfLength{0, 0, 0x80, 0x800, 0x10000};
  const auto is_trail = [](unsigned char byte) { return byte >> 6 == 2; };
  for (std::size_t next = 0; next < bytes.size();) {
    const std::size_t start = next;
    const std::size_t length = std::countl_one(static_cast<unsigned char>(bytes[start]));
    if (length == 0) {
      // Most of a text is ASCII, which takes no branch for 16 bytes.
      const bool many =
          start + 16 <= bytes.size() &&
          std::accumulate(&bytes[start], &bytes[start] + 16, char{0}, std::bit_or<char>()) >> 7 == 0;
      next += many ? 16 : 1;
      continue;
    }
    const bool whole = length > 1 && length < 5 &&
                       std::ranges::count_if(bytes.substr(start + 1, length - 1), is_trail) + 1UL == length;
    const char32_t c = whole ? next_character(bytes, next) : 0;
    if (!whole || c < kLeastOfLength[length] || (c >= 0xD800 && c <= 0xDFFF) || c > 0x10FFFF) {
      return start;
    }
  }
  return bytes.size();
}

Decoder::Decoder(const std::string& encoding) : name(encoding.empty() ? "UTF-8" : encoding) {
  std::string key = fold(name);
  std::erase_if(key, [](char c) { return c == '-' || c == '_'; });
  if (key == "utf8") {
    return;
  }
  unit = key.starts_with("utf32") || key.starts_with("ucs4")                                 ? 4
         : key.starts_with("utf16") || key.starts_with("ucs2") || key.starts_with("unicode") ? 2
                                                                                             : 1;
  // In the wrong byte order, they decode without an error, to nonsense.
  if (unit > 1 && !key.ends_with("le") && !key.ends_with("be")) {
    throw std::runtime_error("--encoding " + name + " leaves the byte order open. Give " + name + "le or " +
                             name + "be.");
  }
  for (const std::string& spelling : {name, key}) {
    if (iconv_t opened = iconv_open("UTF-8", spelling.c_str());
        reinterpret_cast<std::intptr_t>(opened) != -1) {
      iconv_.reset(opened, iconv_close);
      return;
    }
  }
  throw std::runtime_error("--encoding " + name + " is unknown. `iconv --list` gives the names.");
}

std::size_t Decoder::convert(std::string_view bytes, std::string& text, bool last) const {
  if (!iconv_) {
    const std::size_t valid = valid_utf8_prefix(bytes);
    text += bytes.substr(0, valid);
    return valid;
  }
  char* source = const_cast<char*>(bytes.data());
  std::size_t left = bytes.size();
  const auto step = [&](char** from) {
    std::array<char, 1 << 16> block;
    char* target = block.data();
    std::size_t room = block.size();
    const bool full = iconv(iconv_.get(), from, &left, &target, &room) == SIZE_MAX && errno == E2BIG;
    text.append(block.data(), target);
    return full;
  };
  while (step(&source)) {
  }
  if (last && left == 0) {
    step(nullptr);  // Some encodings hold a letter back, in case an accent follows.
  }
  return bytes.size() - left;
}

}  // namespace sampled::text
