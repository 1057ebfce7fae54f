#include "word2vec/windows.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "backends/cpu/sgd.h"
#include "core/draw.h"
#include "word2vec/corpus.h"

namespace word2vec {
namespace {

constexpr std::int64_t kSlotsInBatch = 1 << 14;  // Bounds the memory, however wide the windows are.

// In skip-gram the words of a row push its target and samples all at once, and many would overshoot. So a
// wider window becomes several rows.
constexpr std::int64_t kMostSkipGramWidth = 10;

// Fetching the samples' vectors from memory takes longer than the arithmetic, so each sample serves several
// rows while it is in the cache. They lie so far apart that their default windows have no word in common.
// Skip-gram has more arithmetic to hide the wait behind, and loses some accuracy at 8 uses.
constexpr std::int64_t kRowsBetweenUses = 12;
constexpr std::int64_t kUsesInSkipGram = 4;
constexpr std::int64_t kUsesInCbow = 16;

}  // namespace

WindowMaker::WindowMaker(std::span<const std::int64_t> counts, const TrainOptions& options)
    : options_(options), alias_table_(sampled::cpu::make_alias_table(counts, options.ns_exponent)) {
  const double total = std::accumulate(counts.begin(), counts.end(), 0.0);
  for (const std::int64_t count : counts) {
    const double ratio = options.sample * total / static_cast<double>(count);
    const double keep = options.sample > 0 ? std::min(std::sqrt(ratio) + ratio, 1.0) : 1.0;
    keep_up_to_.push_back(static_cast<std::uint32_t>(keep * UINT32_MAX));
  }
}

std::int64_t WindowMaker::make(std::span<const std::int32_t> ids, sampled::RandomStream random,
                               Windows& windows, const std::function<void(double)>& take) const {
  const std::int64_t window = options_.window;
  std::uint64_t counter = 0;

  std::vector<std::int32_t> words(ids.size() + 2 * window + 1);  // Empty slots read past the last word.
  std::vector<std::int64_t> line_ends;
  std::int64_t size = 0;
  for (const std::int32_t id : ids) {
    if (id == Corpus::kLineEnd) {
      line_ends.push_back(size);
    } else {
      // Without a branch, which chance would defeat.
      words[size] = id;
      const bool kept = static_cast<std::uint32_t>(random.bits(counter++)) <= keep_up_to_[std::max(id, 0)];
      size += static_cast<int>(kept) & static_cast<int>(id != Corpus::kDropped);
    }
  }
  line_ends.push_back(size);

  std::int64_t longest = 2;
  for (std::int64_t start = 0; const std::int64_t end : line_ends) {
    longest = std::max(longest, end - std::exchange(start, end));
  }
  const std::int64_t width =
      std::min({2 * window, longest - 1, options_.cbow ? INT64_MAX : kMostSkipGramWidth});
  const std::int64_t capacity = kSlotsInBatch / (width + options_.negative);
  windows.width = width;
  windows.target.resize(capacity);
  windows.context.resize(capacity * width);
  windows.samples.resize(capacity * options_.negative);
  std::int64_t handed_over = 0;
  const auto hand_over = [&](std::int64_t up_to) {
    draw_samples(random.split(counter++), windows);
    take(static_cast<double>(std::exchange(handed_over, up_to)) / static_cast<double>(size));
    windows.rows = windows.num_pairs = 0;
  };

  for (std::int64_t start = 0; const std::int64_t end : line_ends) {
    for (std::int64_t centre = start; centre < end; ++centre) {
      const auto reach = options_.shrink_windows
                             ? 1 + static_cast<std::int64_t>((random.bits(counter++) >> 32) * window >> 32)
                             : window;
      // Positions count as if the centre were not there.
      const std::int64_t last = std::min(centre + reach, end - 1);
      for (std::int64_t first = std::max(centre - reach, start); first < last; first += width) {
        windows.target[windows.rows] = words[centre];
        windows.num_pairs += std::min(last - first, width);
        // Every slot is written, with masks: loops of random lengths would be mispredicted.
        std::int64_t* slot = &windows.context[windows.rows * width];
        for (std::int64_t at = first; at < first + width; ++at) {
          *slot++ = words[at + (at >= centre ? 1 : 0)] | -static_cast<std::int64_t>(at >= last);
        }
        if (++windows.rows == capacity) {
          hand_over(centre);
        }
      }
    }
    start = end;
  }
  if (windows.rows > 0) {
    hand_over(size);
  }
  return size;
}

void WindowMaker::draw_samples(sampled::RandomStream random, Windows& windows) const {
  const sampled::AliasDistribution noise{.num_classes = std::ssize(alias_table_),
                                         .table = alias_table_.data()};
  const std::int64_t size = windows.rows * options_.negative;
  const std::int64_t period = kRowsBetweenUses * options_.negative;
  std::int64_t* samples = windows.samples.data();
  for (std::int64_t first = 0; first < size; first += period) {
    const std::int64_t end = std::min(first + period, size);
    // Each period repeats the last, but for every step-th sample, so that the fetches are spread evenly.
    const std::int64_t step = first == 0 ? 1 : options_.cbow ? kUsesInCbow : kUsesInSkipGram;
    if (first > 0) {
      std::copy(samples + first - period, samples + end - period, samples + first);
    }
    for (std::int64_t i = first + first / period % step; i < end; i += step) {
      samples[i] = noise.draw(random, i);
    }
  }
}

}  // namespace word2vec
