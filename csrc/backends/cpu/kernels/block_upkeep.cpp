// What the upkeep of linear_cross_entropy's blocks needs of the CPU.
#include "backends/cpu/kernels/sweep.h"
#include "backends/cpu/routed_kernels.h"
#include "core/random.h"
#include "core/routing.h"

namespace sampled::cpu::CPU_CAPABILITY {
namespace {

/// Splits runs of classes in two, across the direction that 2-means finds. One object serves one thread.
class Splitter {
 public:
  explicit Splitter(const Table& features)
      : features_(features),
        size_(features.columns),
        sample_(routing::kSplitSample * size_),
        direction_(size_) {}

  /// Puts first the `count` classes that lie furthest to one side.
  void split(std::span<int32_t> ids, int64_t count, const RandomStream& random) {
    constexpr int64_t kAhead = 8;
    find_direction(ids, random);
    keys_.resize(ids.size());
    for (int64_t i = 0; i < std::ssize(ids); ++i) {
      features_.prefetch(ids[std::min(i + kAhead, std::ssize(ids) - 1)]);
      const float side = dot(features_.place(ids[i], nullptr), direction_.get(), size_);
      keys_[i] = {std::isnan(side) ? 0 : side, ids[i]};
    }
    std::ranges::nth_element(keys_, keys_.begin() + count, {}, &Key::side);
    std::ranges::transform(keys_, ids.begin(), &Key::id);
  }

 private:
  struct Key {
    float side;
    int32_t id;
  };

  void find_direction(std::span<const int32_t> ids, const RandomStream& random) {
    const int64_t count = std::min(routing::kSplitSample, std::ssize(ids));
    const int64_t stride = std::ssize(ids) / count;
    std::array<Term<float>, routing::kSplitSample> terms;
    for (int64_t i = 0; i < count; ++i) {
      terms[i] = {features_.place(ids[i * stride + random.bits(i) % stride], nullptr), 1.0F / float(count)};
    }
    weighted_sum(terms.data(), count, direction_.get(), size_);
    for (int64_t i = 0; i < count; ++i) {
      const std::array centred{Term<float>{terms[i].row, 1}, Term<float>{direction_.get(), -1}};
      weighted_sum(centred.data(), 2, &sample_[i * size_], size_);
      terms[i] = {&sample_[i * size_], (random.bits(count + i) & 1) != 0 ? 1.0F : -1.0F};
    }
    weighted_sum(terms.data(), count, direction_.get(), size_);
    for (int round = 0; round < routing::kSplitRounds; ++round) {
      for (Term<float>& term : std::span(terms).first(count)) {
        term.weight = std::copysign(1.0F, dot(term.row, direction_.get(), size_));
      }
      weighted_sum(terms.data(), count, direction_.get(), size_);
    }
  }

  Rows<float> features_;
  int64_t size_;
  Buffer<float> sample_;
  Buffer<float> direction_;
  std::vector<Key> keys_;
};

}  // namespace

void order_by_closeness(const Table& features, int64_t size, uint64_t seed, std::span<int32_t> ids) {
  // Part i of a level is the blocks from i * C / parts on, so each level's parts are halves of the last
  // one's.
  const int64_t blocks = at::divup(std::ssize(ids), size);
  for (int64_t parts = 1; parts < blocks; parts *= 2) {
    const auto start = [&](int64_t half) { return half * blocks / (2 * parts) * size; };
    parallel_tasks(parts, 1, [&] {
      return [&, splitter = Splitter(features)](int64_t part, int64_t /*end*/) mutable {
        const int64_t begin = start(2 * part);
        const int64_t middle = start(2 * part + 1);
        const int64_t end = std::min(start(2 * part + 2), std::ssize(ids));
        if (begin < middle && middle < end) {
          splitter.split(ids.subspan(begin, end - begin), middle - begin,
                         RandomStream(seed).split(parts + part));
        }
      };
    });
  }
}

template <typename T>
void score_listed(const Batch<T>& batch, std::span<const int64_t> ids, T* scores, int64_t row_step,
                  int64_t step) {
  const std::vector rows = batch.counted_rows(0, batch.rows);
  parallel_tasks(std::ssize(ids), std::min<int64_t>(Scorer<T>::tile_classes(batch), 128), [&] {
    return [&, scorer = Scorer<T>(batch)](int64_t begin, int64_t end) mutable {
      scorer.score(rows, ids.subspan(begin, end - begin), [&](int64_t i, const T* tile, int64_t /*padded*/) {
        T* to = scores + rows[i] * row_step + begin * step;
        for (int64_t k = 0; k < end - begin; ++k) {
          to[k * step] = tile[k];
        }
      });
    };
  });
}

template void score_listed(const Batch<float>&, std::span<const int64_t>, float*, int64_t, int64_t);
template void score_listed(const Batch<double>&, std::span<const int64_t>, double*, int64_t, int64_t);

}  // namespace sampled::cpu::CPU_CAPABILITY
