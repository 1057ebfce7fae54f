// Turns text files into tokens.
#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <string_view>
#include <vector>

namespace sampled::text {

enum class Tokenize : std::uint8_t {
  /// Runs of letters and digits in lower case, with inner apostrophes and underscores, and with points and
  /// commas between digits. Scripts that write no spaces are split by ICU's dictionaries.
  kWords,
  /// Whatever stands between spaces, unchanged but for composing accents.
  kWhitespace,
  /// The same for what stands between commas, semicolons or tabs, perhaps in quotes. Underscores take the
  /// place of inner spaces.
  kCommas,
};

struct ReadOptions {
  std::string encoding{};  ///< Of files without a byte-order mark. Empty for UTF-8.
  Tokenize tokenize = Tokenize::kWords;
  bool keep_punctuation = false;  ///< With kWords, makes a token of each punctuation mark and symbol.
  bool replace_errors = false;    ///< Go on past bytes that cannot be decoded.
  /// What an error about such bytes tells the user to do.
  const char* advice =
      "Name its encoding with --encoding, such as windows-1252, windows-1250, shift_jis or gb18030. If it is "
      "only damaged, --errors replace goes on.";
};

/// The token that follows every line that has others, the last line of a file included. No word equals it.
inline constexpr std::string_view kLineEnd = "\n";

/// Receives a token in UTF-8, which is valid only during the call.
using TokenSink = std::function<void(std::string_view)>;

/// Streams the tokens of the files to `sink` in constant memory.
/// Throws std::runtime_error, naming the file, if one is missing, binary, undecodable or without tokens.
void read_tokens(const std::vector<std::string>& paths, const ReadOptions& options, const TokenSink& sink);

/// The tokens of a UTF-8 string, such as a prompt, with no kLineEnd after the last.
std::vector<std::string> tokenize(std::string_view text, const ReadOptions& options);

/// What the spellings of a word share, whatever their case and joiners: "Straße" and "STRASSE" give
/// "strasse". A symbol stays as it is.
std::string fold(std::string_view word);

}  // namespace sampled::text
