// Turns text into the rows that sampled::negative_sampling_sgd_ takes.
#pragma once

#include <cstdint>
#include <random>
#include <span>
#include <vector>

namespace word2vec {

struct Windows {
  std::vector<std::int64_t> target;   ///< [N] centre words.
  std::vector<std::int64_t> context;  ///< [N, 2 window] their neighbours; -1 is an empty slot.
  std::int64_t num_pairs = 0;         ///< The slots that are not empty.
};

class WindowMaker {
 public:
  /// A word that makes up a share f of the text is kept with probability sqrt(sample / f) + sample / f.
  WindowMaker(const std::vector<std::int64_t>& counts, double sample, int window);

  /// Drops rare words and thins out frequent ones, then gives each word that is left the neighbours in its
  /// line up to a random distance in [1, window].
  void fill(std::span<const std::int32_t> ids, std::mt19937_64& random, Windows& windows) const;

 private:
  std::vector<std::uint32_t> keep_up_to_;  // A word is kept if 32 random bits are at most this.
  std::int64_t window_;
};

}  // namespace word2vec
