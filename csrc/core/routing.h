// The constants of linear_cross_entropy's method. docs/routed-draw.md explains the method.
#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>

namespace sampled::routing {

/// A state of another version is forgotten. Raise it whenever the meaning of a state's numbers changes.
inline constexpr int64_t kVersion = 1;

/// The classes in a block. Routing costs a row V / size products and scoring costs it a multiple of the size,
/// so the best size follows the root of V. An accelerator needs large products to repay its gathers.
inline int64_t block_size(int64_t num_classes, bool on_cpu) {
  const auto root = static_cast<uint64_t>(std::sqrt(num_classes));
  return on_cpu ? std::clamp<int64_t>(std::bit_ceil(root / 8), 32, 256) : 256;
}

// The draw.

/// The share of a row's proposal that is spread evenly over the blocks.
inline constexpr double kFloor = 0.1;
/// How often the bar is lowered that a block must pass to be taken for certain.
inline constexpr int kBars = 2;

/// A row's factors are log Z under each of a draw's two corrections, and the loss's derivative by each.
inline constexpr int64_t kFactors = 4;

// Its size.

/// The share of the gradient's information that sampling may lose.
inline constexpr double kNoise = 0.015;
inline constexpr int64_t kFewestDraws = 16;
/// The rows of a call that score an average block. Adam hardly moves a class whose gradient comes seldom, and
/// these rows cost about what writing that gradient does.
inline constexpr int64_t kRowsPerBlock = 8;
/// So many more while a table learns its first lesson, which is that most classes are rare. All that those
/// classes get is a push down, which Adam takes slowly if it is noisy, and the model never quite makes up for
/// that. `bulk` is the median block's probability over the mean one's.
inline double rows_for_young_table(double bulk, double calls) {
  return 120 * std::min(2 * bulk, 1.0) / (1 + calls / 1000);
}
/// A draw takes at most one block in so many.
inline constexpr int64_t kOneBlockIn = 3;
/// The noise is measured for 2, 2 x kRungRatio, ... draws.
inline constexpr int64_t kRungRatio = 3;
inline constexpr int64_t kMostRungs = 18;
/// What a measurement of the noise keeps of the earlier ones.
inline constexpr double kNoiseDecay = 0.6;

// The upkeep.

/// The rows of a survey, which are scored exactly.
inline constexpr int64_t kProbes = 32;
/// A block's offset is this mean of its errors over the probes: 1 is that of their exponentials, and infinity
/// the plain one.
inline constexpr double kOffsetSoftness = 2;
/// Blocks are made from this many numbers for each class, which are mixed from the scores of this many rows.
inline constexpr int64_t kFeatures = 64;
inline constexpr int64_t kSketchedRows = 512;
/// A split of some classes in two is fitted to this many of them, in this many rounds.
inline constexpr int64_t kSplitSample = 128;
inline constexpr int kSplitRounds = 3;

/// The calls until the next survey, and until the next blocks. A model changes fastest at its start.
inline int64_t survey_interval(int64_t calls) {
  return std::clamp<int64_t>(calls / 3, 1, 8);
}

inline int64_t rebuild_interval(int64_t calls) {
  return std::clamp<int64_t>(2 * calls, 4, 128);
}

/// How many calls back a recomputed forward pass finds the size of its draw.
inline constexpr int64_t kRemembered = 64;

// When to go exact. The choice follows the sizes and never a clock, so that a run can be repeated.

/// Sampling must promise at most this share of the exact loss's time.
inline constexpr double kWorthwhile = 0.7;
/// While the loss is exact, this share of its time goes to finding out whether it need be.
inline constexpr double kLookout = 0.02;

/// Times in units of one multiply-add of a large product, forward and backward.
struct Prices {
  double exact_product;  ///< For each row, class and feature.
  double exact_score;    ///< For each row and class.
  double exact_table;    ///< For each class and feature.
  double product;        ///< The same three for the blocks that are drawn.
  double score;
  double table;
  double gather;  ///< For each drawn block and feature.
  double slot;    ///< For each drawn block.
  double call;
  double split;  ///< For each class, to make new blocks.
};

inline constexpr Prices kCpuPrices{3, 80, 120, 4, 100, 200, 30, 6000, 3e7, 70'000};
inline constexpr Prices kBfloat16Prices{1.5, 80, 120, 2.2, 100, 200, 15, 6000, 3e7, 70'000};
/// These are counted, at 150 for a byte, and not measured.
inline constexpr Prices kAcceleratorPrices{3, 9000, 1000, 4, 12'000, 10'000, 9000, 30'000, 4e11, 4e7};

}  // namespace sampled::routing
