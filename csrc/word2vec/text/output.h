// Writes files so that an interrupt or a full disk leaves the old file whole.
#pragma once

#include <functional>
#include <ostream>
#include <string>
#include <vector>

namespace sampled::text {

using Writer = std::function<void(std::ostream&)>;

/// Whether the name ends in .gz. Throws std::invalid_argument if it promises another compression.
bool asks_for_gzip(const std::string& path);

/// Throws std::runtime_error with the reason if `replace_file` could not write `path`, or would destroy one
/// of the files `in_use`. It changes nothing, so call it before the work whose result goes there.
void check_writable(const std::string& path, const std::vector<std::string>& in_use = {});

/// Has `write` fill a temporary file, which takes the place and permissions of `path` once it is whole and on
/// disk. A link is followed; a device, a pipe or /dev/stdout is written directly. Throws std::system_error.
void replace_file(const std::string& path, const Writer& write, bool gzip = false);

}  // namespace sampled::text
