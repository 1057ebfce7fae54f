#pragma once

#include <zlib.h>

#include <cerrno>
#include <cstdint>
#include <fstream>
#include <string>
#include <system_error>

namespace language_model {

/// Throws std::runtime_error unless each member of a zip archive that LibTorch wrote has its checksum.
/// LibTorch stores checksums, but never reads them.
inline void check_zip(const std::string& path) {
  std::ifstream file(path, std::ios::binary | std::ios::ate);
  if (!file) {
    throw std::system_error(errno, std::generic_category(), path + " cannot be read");
  }
  const std::uint64_t size = file.tellg();
  const auto expect = [&](bool holds) {
    if (!holds) {
      throw std::runtime_error(path + " is damaged, or is no zip archive: its checksums do not match.");
    }
  };
  const auto read = [&](std::uint64_t at, std::uint64_t length) {
    expect(at <= size && length <= size - at);
    std::string bytes(length, '\0');
    expect(file.seekg(static_cast<std::streamoff>(at)).read(bytes.data(), std::ssize(bytes)).good());
    return bytes;
  };
  const auto number = [&](std::uint64_t at, std::uint64_t length) {
    std::uint64_t value = 0;
    read(at, length).copy(reinterpret_cast<char*>(&value), length);
    return value;
  };
  expect(read(size - 22, 4) == "PK\5\6");
  const bool zip64 = read(size - 42, 4) == "PK\6\7";
  const std::uint64_t end = zip64 ? number(size - 34, 8) : size - 22;
  for (std::uint64_t entry = zip64 ? number(end + 48, 8) : number(end + 16, 4); entry != end;) {
    expect(read(entry, 4) == "PK\1\2");
    const std::uint64_t extra = entry + 46 + number(entry + 28, 2);
    // A number that needs more than 32 bits stands in the extra field.
    auto wide = [&, next = extra - 4](std::uint64_t at) mutable {
      return number(at, 4) == UINT32_MAX ? number(next += 8, 8) : number(at, 4);
    };
    const std::uint64_t length = wide(entry + 24), stored = wide(entry + 20), header = wide(entry + 42);
    std::string bytes = read(header + 30 + number(header + 26, 2) + number(header + 28, 2), stored);
    if (number(entry + 10, 2) == Z_DEFLATED) {
      std::string unpacked(length, '\0');
      z_stream stream{.next_in = reinterpret_cast<Bytef*>(bytes.data()),
                      .avail_in = static_cast<uInt>(stored),
                      .next_out = reinterpret_cast<Bytef*>(unpacked.data()),
                      .avail_out = static_cast<uInt>(length)};
      inflateInit2(&stream, -MAX_WBITS);
      inflate(&stream, Z_FINISH);
      inflateEnd(&stream);
      bytes.swap(unpacked);
    }
    expect(crc32_z(0, reinterpret_cast<const Bytef*>(bytes.data()), bytes.size()) == number(entry + 16, 4));
    entry = extra + number(entry + 30, 2) + number(entry + 32, 2);
  }
}

}  // namespace language_model
