#pragma once

#include <CLI/CLI.hpp>
#include <string>

#include "word2vec/text/tokens.h"

namespace sampled::text {

/// Adds --encoding, --errors and --tokenize, which write to `options`.
inline void add_read_flags(CLI::App& app, ReadOptions& options) {
  app.add_option("--encoding", options.encoding,
                 "Encoding of the text, such as windows-1252 or gb18030 (default: UTF-8)");
  app.add_option_function<std::string>(
         "--errors", [&options](const std::string& mode) { options.replace_errors = mode == "replace"; },
         "Stop at bytes that cannot be decoded, or replace and count them")
      ->check(CLI::IsMember({"strict", "replace"}))
      ->default_str("strict");
  app.add_option_function<std::string>(
         "--tokenize",
         [&options](const std::string& mode) {
           options.tokenize = mode == "words" ? Tokenize::kWords : Tokenize::kWhitespace;
         },
         "Split prose into lower-case words, or a prepared corpus at whitespace")
      ->check(CLI::IsMember({"words", "whitespace"}))
      ->default_str("words");
}

}  // namespace sampled::text
