#include "word2vec/windows.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "word2vec/corpus.h"

namespace word2vec {

WindowMaker::WindowMaker(const std::vector<std::int64_t>& counts, double sample, int window)
    : window_(window) {
  const double total = std::accumulate(counts.begin(), counts.end(), 0.0);
  for (const std::int64_t count : counts) {
    const double ratio = sample * total / static_cast<double>(count);
    const double keep = sample > 0 ? std::min(std::sqrt(ratio) + ratio, 1.0) : 1.0;
    keep_up_to_.push_back(static_cast<std::uint32_t>(keep * UINT32_MAX));
  }
}

void WindowMaker::fill(std::span<const std::int32_t> ids, std::mt19937_64& random, Windows& windows) const {
  windows.target.clear();
  windows.context.clear();
  windows.num_pairs = 0;
  std::vector<std::int32_t> line(ids.size());
  std::vector<std::int64_t> reaches(ids.size());
  std::int64_t length = 0;

  const auto end_line = [&] {
    if (length > 1) {
      windows.target.insert(windows.target.end(), line.begin(), line.begin() + length);
      windows.context.resize(windows.target.size() * 2 * window_);
      auto slot = windows.context.end() - length * 2 * window_;
      for (std::int64_t centre = 0; centre < length; ++centre) {
        const std::int64_t before = std::min(reaches[centre], centre);
        const std::int64_t after = std::min(reaches[centre], length - 1 - centre);
        windows.num_pairs += before + after;
        // Every slot is written, with masks: loops of random lengths would be mispredicted.
        for (std::int64_t distance = 1; distance <= window_; ++distance) {
          *slot++ = line[centre - std::min(distance, before)] | -static_cast<std::int64_t>(distance > before);
          *slot++ = line[centre + std::min(distance, after)] | -static_cast<std::int64_t>(distance > after);
        }
      }
    }
    length = 0;
  };

  for (const std::int32_t id : ids) {
    if (id >= 0) {
      const std::uint64_t bits = random();
      line[length] = id;
      reaches[length] = 1 + static_cast<std::int64_t>((bits >> 32) * window_ >> 32);
      length += static_cast<std::uint32_t>(bits) <= keep_up_to_[id] ? 1 : 0;
    } else if (id == Corpus::kLineEnd) {
      end_line();
    }
  }
  end_line();
}

}  // namespace word2vec
