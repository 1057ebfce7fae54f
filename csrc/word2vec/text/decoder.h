#pragma once

#include <functional>
#include <string>
#include <string_view>

namespace sampled::text {

/// Passes a file, plain or gzipped, to `sink` as blocks of valid UTF-8. It reads once, so a pipe works too.
///
/// `encoding` is any name that ICU knows. If it is empty, UTF-8, UTF-16 and marked UTF-32 are recognised, and
/// other text that looks Western throughout is read as Windows-1252 with a note on stderr. With
/// `replace_errors` there is no such guess: what cannot be decoded becomes U+FFFD, and a note counts it.
/// Throws std::runtime_error if the file is unreadable, binary or not in that encoding.
void decode_file(const std::string& path, const std::string& encoding, bool replace_errors,
                 const std::function<void(std::string_view)>& sink);

}  // namespace sampled::text
