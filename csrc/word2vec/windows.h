// Turns text into the rows that the kernel of negative_sampling_sgd_ takes.
#pragma once

#include <cstdint>
#include <functional>
#include <span>
#include <vector>

#include "core/random.h"
#include "word2vec/options.h"

namespace word2vec {

struct Windows {
  std::int64_t rows = 0;
  std::int64_t width = 0;
  std::int64_t num_pairs = 0;         ///< The slots of the context that are not empty.
  std::vector<std::int64_t> target;   ///< [rows] centre words.
  std::vector<std::int64_t> context;  ///< [rows, width] their neighbours; -1 is an empty slot.
  std::vector<std::int64_t> samples;  ///< [rows, negative]
};

class WindowMaker {
 public:
  /// A word that makes up a share f of `counts` is kept with probability sqrt(sample / f) + sample / f.
  WindowMaker(std::span<const std::int64_t> counts, const TrainOptions& options);

  /// Drops rare words and thins out frequent ones. Then gives each word that is left its neighbours in its
  /// line, and negative samples. Calls `take` whenever `windows` is full, and at the end, with the share of
  /// `ids` that came before those windows. Returns the number of words that were left.
  std::int64_t make(std::span<const std::int32_t> ids, sampled::RandomStream random, Windows& windows,
                    const std::function<void(double)>& take) const;

 private:
  void draw_samples(sampled::RandomStream random, Windows& windows) const;

  TrainOptions options_;
  std::vector<std::uint32_t> keep_up_to_;  // A word is kept if 32 random bits are at most this.
  std::vector<std::int64_t> alias_table_;
};

}  // namespace word2vec
