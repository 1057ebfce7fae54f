// Draws each row's blocks, as ops::BlockKernels describes.
#include <numeric>

#include "backends/cpu/kernels/logits.h"
#include "backends/cpu/kernels/panels.h"
#include "backends/cpu/routed_kernels.h"
#include "core/random.h"
#include "core/routing.h"

namespace sampled::cpu::CPU_CAPABILITY {
namespace {

/// One object serves one thread.
class RowDraw {
 public:
  RowDraw(int64_t num_blocks, int64_t slots)
      : num_blocks_(num_blocks), slots_(slots), ends_(at::divup(num_blocks, kWidth) + 1) {}

  /// Uses up the row's `logits`, which have room for whole vectors.
  void draw(float* logits, int64_t own, const RandomStream& random, int32_t* blocks, float* corrections) {
    q_ = logits;
    make_proposal();
    const int64_t certain = take_certain(blocks + 1);
    const int64_t arcs = slots_ - 1 - certain;
    const double arc = ends_.back() / static_cast<double>(arcs);
    const auto on_circle = [&](double place) {
      return place - std::floor(place / double(arcs)) * double(arcs);
    };
    const double turn = random.fraction(0);

    // The corrections first hold 1 / Q.
    std::fill_n(corrections, 1 + certain, 1.0F);
    int64_t vector = 0;
    for (int64_t slot = 1 + certain; slot < slots_; ++slot) {
      const double place = static_cast<double>(slot - 1 - certain) + turn + random.fraction(1 + slot);
      blocks[slot] = block_at(on_circle(place) * arc, vector);
      corrections[slot] = static_cast<float>(arc) / q_[blocks[slot]];
    }
    blocks[0] = static_cast<int32_t>(own);
    int64_t displaced = std::find(blocks + 1, blocks + 1 + certain, own) - blocks;
    if (q_[own] > 0) {
      const double start = std::accumulate(q_ + own / kWidth * kWidth, q_ + own, ends_[own / kWidth]);
      const double place = on_circle((start + random.fraction(1) * q_[own]) / arc - turn);
      displaced = 1 + certain + std::min(static_cast<int64_t>(place), arcs - 1);
      corrections[0] = static_cast<float>(arc) / q_[own];
    }

    float* for_value = corrections + slots_;
    for_each_vector<float>(slots_, [&](int64_t i, int64_t n) {
      const Vec<float> logarithm = load(corrections + i, n).log();
      store(logarithm, corrections + i, n);
      store(logarithm, for_value + i, n);
    });
    for_value[0] = 0;
    for (int64_t slot = 1; slot < slots_; ++slot) {
      for_value[slot] = blocks[slot] == own ? -kInfinity<float> : for_value[slot];
    }
    corrections[displaced] = -kInfinity<float>;
    if (blocks[displaced] == own) {
      blocks[displaced] = -1;
    }
  }

 private:
  static constexpr int64_t kWidth = kLanes<float>;

  /// A row that has overflowed draws evenly. Its loss reports the overflow.
  void make_proposal() {
    const int64_t padded = pad_logits(q_, num_blocks_);
    const float largest = largest_logit(q_, padded);
    if (!std::isfinite(largest)) {
      std::fill_n(q_, num_blocks_, 0.0F);
    }
    const float sum = sum_terms(losses::Exponential(), q_, padded, std::isfinite(largest) ? largest : 0);
    const Vec<float> factor(static_cast<float>(1 - routing::kFloor) / sum);
    const Vec<float> floor(static_cast<float>(routing::kFloor / static_cast<double>(num_blocks_)));
    for (int64_t i = 0; i < padded; i += kWidth) {
      at::vec::fmadd(Vec<float>::loadu(q_ + i), factor, floor).store(q_ + i);
    }
    std::fill(q_ + num_blocks_, q_ + padded, 0.0F);
  }

  /// Lists the certain blocks, takes them out of q, and returns their number. One draw at least is left.
  int64_t take_certain(int32_t* blocks) {
    const int64_t draws = slots_ - 1;
    const int64_t vectors = std::ssize(ends_) - 1;
    float bar = 1 / static_cast<float>(draws);
    for (int round = 1; round < routing::kBars; ++round) {
      Vec<float> count(0);
      Vec<float> rest(0);
      for (int64_t v = 0; v < vectors; ++v) {
        const Vec<float> q = Vec<float>::loadu(q_ + v * kWidth);
        count = count + ((q > Vec<float>(bar)) & Vec<float>(1));
        rest = rest + ((q <= Vec<float>(bar)) & q);
      }
      bar = sum_lanes(rest) / std::max(static_cast<float>(draws) - sum_lanes(count), 1.0F);
    }
    int64_t certain = 0;
    for (int64_t v = 0; v < vectors; ++v) {
      float sum = sum_lanes(Vec<float>::loadu(q_ + v * kWidth));
      if (sum > bar) {
        for (int64_t block = v * kWidth; block < (v + 1) * kWidth; ++block) {
          if (q_[block] > bar && certain + 1 < draws) {
            blocks[certain++] = static_cast<int32_t>(block);
            q_[block] = 0;
          }
        }
        sum = sum_lanes(Vec<float>::loadu(q_ + v * kWidth));
      }
      ends_[v + 1] = ends_[v] + sum;
    }
    return certain;
  }

  /// The block that covers a point. The search starts at `vector`, since points come nearly in order.
  int32_t block_at(double point, int64_t& vector) const {
    point = std::min(point, ends_.back() * (1 - 1e-12));
    vector = point < ends_[vector] ? 0 : vector;
    while (ends_[vector + 1] <= point) {
      ++vector;
    }
    const float* q = q_ + vector * kWidth;
    const auto within = static_cast<float>(point - ends_[vector]);
    float end = 0;
    int64_t lane = 0;
    for (int64_t i = 0; i + 1 < kWidth; ++i) {
      end += q[i];
      lane += static_cast<int64_t>(end <= within);
    }
    while (q[lane] == 0) {  // Rounding has carried the point past the vector's last block.
      --lane;
    }
    return static_cast<int32_t>(vector * kWidth + lane);
  }

  int64_t num_blocks_;
  int64_t slots_;
  float* q_ = nullptr;
  std::vector<double> ends_;  // The sum of q before each vector.
};

}  // namespace

void draw_blocks(const Batch<float>& router, uint64_t seed, int64_t slots, int32_t* blocks,
                 float* corrections) {
  constexpr int64_t kRows = 48;  // Their logits stay in the second-level cache.
  const int64_t num_blocks = router.weight.rows;
  const int64_t width = coefficient_width(num_blocks);
  std::vector<int64_t> ids(num_blocks);
  std::iota(ids.begin(), ids.end(), 0);
  ClassPanel<float> centres;
  centres.gather(Classes<float>(router), ids, /*summed=*/false);
  for (int64_t row = 0; row < router.rows; ++row) {
    if (!router.counts(row)) {
      std::fill_n(blocks + row * slots, slots, -1);
      std::fill_n(corrections + 2 * row * slots, 2 * slots, -kInfinity<float>);
    }
  }
  const std::vector rows = router.counted_rows(0, router.rows);
  parallel_tasks(std::ssize(rows), kRows, [&] {
    return [&, drawer = RowDraw(num_blocks, slots), buffer = Buffer<float>(kRows * width)](
               int64_t begin, int64_t end) mutable {
      const RowPointers<float> logits(end - begin, [&](int64_t i) { return &buffer[i * width]; });
      centres.multiply_inputs(router, [&](int64_t i) { return rows[begin + i]; }, logits);
      for (int64_t i = 0; i < end - begin; ++i) {
        const int64_t row = rows[begin + i];
        const int64_t own = router.target[row];
        centres.finish_scores(logits[i]);
        drawer.draw(logits[i], own, RandomStream(seed).split(row).split(own), blocks + row * slots,
                    corrections + 2 * row * slots);
      }
    };
  });
}

}  // namespace sampled::cpu::CPU_CAPABILITY
