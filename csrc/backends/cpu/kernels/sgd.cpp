// One row of negative_sampling_sgd_ is three small matrix products. With its context vectors X and the
// vectors Y of its target and samples: S = Y X', G = -lr dloss/dS, then X += G' Y and Y += G X.
//
// The products use X and Y as they were before the step and are added to the tables, so the step is the exact
// gradient even when ids repeat or the tables are one. Another thread's update is lost only if it falls
// between the load and the store of one vector.
#include "backends/cpu/sgd.h"

#include <algorithm>
#include <array>
#include <bit>
#include <numeric>
#include <utility>

#include "backends/cpu/kernels/vectors.h"
#include "backends/cpu/memory.h"
#include "backends/cpu/parallel.h"

namespace sampled::cpu::CPU_CAPABILITY {
namespace {

using Floats = Vec<float>;

// The products work on tiles of this many inputs and outputs, whose twelve sums or factors fit AVX2's
// registers.
constexpr int kTileInputs = 2;
constexpr int kTileOutputs = 6;

/// Covers `size` rows with calls of body.operator()<rows in the tile>(first row).
template <int kMost, typename Body>
C10_ALWAYS_INLINE void for_row_tiles(int64_t size, const Body& body) {
  int64_t first = 0;
  for (; first + kMost <= size; first += kMost) {
    body.template operator()<kMost>(first);
  }
  unrolled<kMost - 1>([&](auto less) SAMPLED_INLINE {
    if (size - first == less + 1) {
      body.template operator()<less + 1>(first);
    }
  });
}

/// Asks for a cache line in order to write it. After a plain request, the write would wait again for the
/// other cores to give the line up.
C10_ALWAYS_INLINE void request_line(const float* address) {
#if defined(CPU_CAPABILITY_AVX2) || defined(CPU_CAPABILITY_AVX512)
  asm volatile("prefetchw (%0)" : : "r"(address));
#else
  __builtin_prefetch(address, 1);
#endif
}

/// A load for several uses. GCC would repeat it in each, and run out of load ports.
C10_ALWAYS_INLINE Floats load_once(const float* data, int64_t lanes) {
#ifdef CPU_CAPABILITY_AVX2
  __m256 value = load(data, lanes);
  asm("" : "+x"(value));
  return value;
#else
  return load(data, lanes);
#endif
}

/// for_each_vector, which also requests the row `ahead`. A core stalls if it has many cache misses in flight,
/// so the requests are spread between pieces of arithmetic.
template <typename Visit>
C10_ALWAYS_INLINE void along_rows(int64_t dim, const float* ahead, const Visit& visit) {
  for_each_vector<float>(dim, [&](int64_t at, int64_t lanes) SAMPLED_INLINE {
    request_line(ahead + at);
    visit(at, lanes);
  });
  request_line(ahead + dim - 1);
}

/// Sets products[j * stride + i] to a vector whose lanes sum to x[i] . y[j], and copies x[i] to copies[i].
template <int kX, int kY>
[[gnu::noinline]] void multiply_rows(float* const* x_rows, float* const* y_rows, float* const* copy_rows,
                                     Floats* products, int64_t stride, int64_t dim, const float* ahead) {
  const auto x = unrolled_array<kX>([&](int i) SAMPLED_INLINE { return x_rows[i]; });
  const auto y = unrolled_array<kY>([&](int j) SAMPLED_INLINE { return y_rows[j]; });
  const auto copies = unrolled_array<kX>([&](int i) SAMPLED_INLINE { return copy_rows[i]; });
  auto sums = zero_vectors<float, kX * kY>();
  along_rows(dim, ahead, [&](int64_t at, int64_t lanes) SAMPLED_INLINE {
    const auto inputs = unrolled_array<kX>([&](int i) SAMPLED_INLINE { return load(x[i] + at, lanes); });
    unrolled<kY>([&](int j) SAMPLED_INLINE {
      const Floats output = load_once(y[j] + at, lanes);
      unrolled<kX>([&](int i) SAMPLED_INLINE {
        sums[j * kX + i] = at::vec::fmadd(inputs[i], output, sums[j * kX + i]);
      });
    });
    unrolled<kX>([&](int i) SAMPLED_INLINE { inputs[i].store(copies[i] + at); });
  });
  unrolled<kX * kY>([&](int k) SAMPLED_INLINE { products[k / kX * stride + k % kX] = sums[k]; });
}

/// Adds values[t * to_stride + f * from_stride] times row f to row t. The rows `to` may repeat.
template <int kTo, int kFrom>
[[gnu::noinline]] void add_rows(float* const* to_rows, float* const* from_rows, const float* values,
                                int64_t to_stride, int64_t from_stride, int64_t dim, const float* ahead) {
  const auto to = unrolled_array<kTo>([&](int t) SAMPLED_INLINE { return to_rows[t]; });
  const auto from = unrolled_array<kFrom>([&](int f) SAMPLED_INLINE { return from_rows[f]; });
  const auto factors = unrolled_array<kTo * kFrom>(
      [&](int k) SAMPLED_INLINE { return Floats(values[k / kFrom * to_stride + k % kFrom * from_stride]); });
  along_rows(dim, ahead, [&](int64_t at, int64_t lanes) SAMPLED_INLINE {
    // The shorter side stays in registers.
    if constexpr (kFrom <= kTo) {
      const auto terms =
          unrolled_array<kFrom>([&](int f) SAMPLED_INLINE { return load(from[f] + at, lanes); });
      unrolled<kTo>([&](int t) SAMPLED_INLINE {
        Floats sum = load(to[t] + at, lanes);
        unrolled<kFrom>([&](int f)
                            SAMPLED_INLINE { sum = at::vec::fmadd(factors[t * kFrom + f], terms[f], sum); });
        store(sum, to[t] + at, lanes);
      });
    } else {
      auto sums = zero_vectors<float, kTo>();
      unrolled<kFrom>([&](int f) SAMPLED_INLINE {
        const Floats term = load_once(from[f] + at, lanes);
        unrolled<kTo>([&](int t) SAMPLED_INLINE {
          sums[t] =
              f == 0 ? factors[t * kFrom] * term : at::vec::fmadd(factors[t * kFrom + f], term, sums[t]);
        });
      });
      unrolled<kTo>([&](int t)
                        SAMPLED_INLINE { store(load(to[t] + at, lanes) + sums[t], to[t] + at, lanes); });
    }
  });
}

/// The sums of neighbouring lanes: those of `a`, then those of `b`.
C10_ALWAYS_INLINE Floats add_pairs(const Floats& a, const Floats& b) {
#ifdef CPU_CAPABILITY_AVX2
  return _mm256_castpd_ps(_mm256_permute4x64_pd(_mm256_castps_pd(_mm256_hadd_ps(a, b)), 0b11011000));
#else
  const auto [even, odd] = at::vec::deinterleave2(a, b);
  return even + odd;
#endif
}

/// Lane i is the sum of the lanes of vectors[i]. That takes a third of the work of summing each alone.
template <int64_t kCount = kLanes<float>>
C10_ALWAYS_INLINE Floats sum_each(const Floats* vectors) {
  if constexpr (kCount == 1) {
    return *vectors;
  } else {
    return add_pairs(sum_each<kCount / 2>(vectors), sum_each<kCount / 2>(vectors + kCount / 2));
  }
}

/// Pointers to some rows.
struct RowList {
  float* const* rows = nullptr;
  int64_t size = 0;
};

/// The table rows that one step touches: n inputs and m outputs, of which the target is the first.
struct Example {
  RowList inputs;
  RowList outputs;
  uint64_t queued = 0;  // How many rows had been queued when it was looked up.
};

/// Looks examples up some steps early, and queues those of their rows that are not in the cache.
class Examples {
 public:
  /// `cached_row` is any row that is in the cache and belongs to this thread.
  Examples(const SgdProblem& problem, int64_t begin, int64_t end, const float* cached_row)
      : problem_(problem),
        next_(begin),
        end_(end),
        most_rows_(problem.context_size + problem.num_samples + 2),
        pointers_(kHeld * most_rows_),
        queue_mask_(std::bit_ceil<uint64_t>(kHeld * most_rows_) - 1),
        queue_(static_cast<int64_t>(queue_mask_) + 1),
        cached_row_(cached_row) {
    for (int64_t i = 1; i < kHeld; ++i) {
      look_up_next();
    }
  }

  /// Call it for each row in order, with one look_up_next after each.
  const Example& take(int64_t row) {
    // If the arithmetic has had too few turns to request the next step's rows, that happens now.
    while (requested_ < examples_[(row + 1) % kHeld].queued) {
      along_rows(problem_.dim, row_to_request(), [](int64_t /*at*/, int64_t /*lanes*/) {});
    }
    return examples_[row % kHeld];
  }

  [[gnu::noinline]] void look_up_next() {
    const int64_t row = next_++;
    float** const first = pointers_.get() + row % kHeld * most_rows_;
    float** last = first;
    float** outputs = first;
    uint64_t queued = queued_;
    // Without a branch, which the random width of a window would defeat. Neighbouring steps share most of
    // their rows, and those are queued once.
    const auto add_if = [&, mask = queue_mask_](bool wanted, SgdProblem::Table table, int64_t id) {
      float* pointer = table.data + std::max<int64_t>(id, 0) * table.stride;
      *last = pointer;
      last += wanted ? 1 : 0;
      const float*& recent = recent_[reinterpret_cast<uint64_t>(pointer) * 0x9e3779b97f4a7c15 >> 55];
      queue_[queued & mask] = pointer;
      queued += std::exchange(recent, pointer) != pointer ? 1 : 0;
    };
    if (const int64_t target = row < end_ ? problem_.target[row] : -1; target >= 0) {
      for (const int64_t id :
           std::span(problem_.context + row * problem_.context_size, problem_.context_size)) {
        add_if(id >= 0, problem_.input, id);
      }
      outputs = last;
      add_if(true, problem_.output, target);
      const int64_t hit = problem_.remove_hits ? target : -1;
      const int64_t group = problem_.grouping.group_of(row);
      for (const int64_t id :
           std::span(problem_.samples + group * problem_.num_samples, problem_.num_samples)) {
        add_if(id >= 0 && id != hit, problem_.output, id);
      }
    }
    queued_ = queued;
    queue_[queued & queue_mask_] = cached_row_;
    examples_[row % kHeld] = {
        .inputs = {first, outputs - first}, .outputs = {outputs, last - outputs}, .queued = queued};
  }

  /// Takes the next row off the queue, or gives the cached one.
  const float* row_to_request() {
    const float* row = queue_[requested_ & queue_mask_];
    requested_ += requested_ != queued_ ? 1 : 0;
    return row;
  }

 private:
  static constexpr int64_t kHeld = 4;  // The example of this step, and those that wait.

  const SgdProblem problem_;
  int64_t next_;
  const int64_t end_;
  const int64_t most_rows_;
  Buffer<float*> pointers_;
  std::array<Example, kHeld> examples_;
  const uint64_t queue_mask_;
  Buffer<const float*> queue_;
  const float* cached_row_;
  uint64_t queued_ = 0;
  uint64_t requested_ = 0;
  std::array<const float*, 512> recent_{};
};

/// The factor of row f in what is added to row t is values[t * to_stride + f * from_stride].
struct Factors {
  const float* values;
  int64_t to_stride;
  int64_t from_stride;
};

class Stepper {
 public:
  Stepper(const SgdProblem& problem, int64_t begin, int64_t end)
      : problem_(problem),
        width_(at::divup(problem.dim, kLanes<float>)),
        most_rows_(problem.context_size + problem.num_samples + 1),
        most_pairs_(round_up(problem.context_size * (problem.num_samples + 1), kLanes<float>)),
        scratch_((most_rows_ + 1) * width_),
        copies_(most_rows_ + 1),
        products_(most_pairs_),
        steps_(most_pairs_),
        examples_(problem, begin, end, reinterpret_cast<float*>(scratch_.get() + most_rows_ * width_)) {
    std::fill_n(products_.get(), most_pairs_, Floats(0));
    for (int64_t i = 0; i < most_rows_; ++i) {
      copies_[i] = reinterpret_cast<float*>(scratch_.get() + i * width_);
    }
  }

  void step(int64_t row) {
    const Example& example = examples_.take(row);
    examples_.look_up_next();
    if (example.inputs.size > 0) {
      problem_.cbow ? cbow_step(example.inputs, example.outputs)
                    : skip_gram_step(example.inputs, example.outputs);
    }
  }

  double loss() {
    flush_loss();
    return loss_;
  }

 private:
  void skip_gram_step(RowList x, RowList y) {
    const RowList old_x{copies_.get(), x.size};
    const RowList old_y{problem_.tables_overlap ? copies_.get() + x.size : y.rows, y.size};
    for (int64_t j = 0; problem_.tables_overlap && j < y.size; ++j) {
      std::copy_n(y.rows[j], problem_.dim, old_y.rows[j]);
    }
    score(x, y);
    differentiate(x.size, y.size);
    add<kTileInputs, kTileOutputs>(x, old_y, {steps_.get(), 1, x.size});
    add<kTileOutputs, kTileInputs>(y, old_x, {steps_.get(), x.size, 1});
  }

  void cbow_step(RowList x, RowList y) {
    const RowList mean{copies_.get(), 1};
    const RowList step_of_mean{copies_.get() + 1, 1};
    const float share = 1 / static_cast<float>(x.size);
    const float whole = 1;
    std::fill_n(scratch_.get(), 2 * width_, Floats(0));
    add<1, kTileOutputs>(mean, x, {&share, 0, 0});
    score(mean, y);
    differentiate(1, y.size);
    add<1, kTileOutputs>(step_of_mean, y, {steps_.get(), 0, 1});
    add<kTileOutputs, 1>(y, mean, {steps_.get(), 1, 0});
    add<kTileOutputs, 1>(x, step_of_mean, {&whole, 0, 0});
  }

  /// Copies X, and sets products_[j * n + i], whose lanes sum to x_i . y_j.
  C10_ALWAYS_INLINE void score(RowList x, RowList y) {
    for_row_tiles<kTileOutputs>(y.size, [&]<int kY>(int64_t j) SAMPLED_INLINE {
      for_row_tiles<kTileInputs>(x.size, [&]<int kX>(int64_t i) SAMPLED_INLINE {
        multiply_rows<kX, kY>(x.rows + i, y.rows + j, copies_.get() + i, products_.get() + j * x.size + i,
                              x.size, problem_.dim, examples_.row_to_request());
      });
    });
  }

  template <int kMostTo, int kMostFrom>
  C10_ALWAYS_INLINE void add(RowList to, RowList from, Factors factors) {
    for_row_tiles<kMostTo>(to.size, [&]<int kTo>(int64_t t) SAMPLED_INLINE {
      for_row_tiles<kMostFrom>(from.size, [&]<int kFrom>(int64_t f) SAMPLED_INLINE {
        add_rows<kTo, kFrom>(
            to.rows + t, from.rows + f, factors.values + t * factors.to_stride + f * factors.from_stride,
            factors.to_stride, factors.from_stride, problem_.dim, examples_.row_to_request());
      });
    });
  }

  /// Sets steps_ to -lr dloss/dscore and adds up the loss. The first n pairs are those of the target.
  [[gnu::flatten, gnu::noinline]] void differentiate(int64_t n, int64_t m) {
    // Past this logit the sigmoid is within 1e-13 of 0 or 1. Stopping there keeps slow subnormal numbers out.
    const Floats saturated(30);
    const Floats zero(0);
    const Floats one(1);
    const Floats lane = lane_numbers_;
    for (int64_t first = 0; first < n * m; first += kLanes<float>) {
      const Floats sign = Floats::blendv(one, Floats(-1), lane < Floats(static_cast<float>(n - first)));
      const Floats used = lane < Floats(static_cast<float>(n * m - first));
      const Floats z = (sign * sum_each(products_.get() + first)) & used;
      const Floats small = at::vec::clamp_max(z.abs(), saturated).neg().exp_u20() & used;
      const Floats sigmoid = Floats::blendv(small, one, z > zero) / (one + small);
      (sigmoid * sign * Floats(-problem_.lr)).store(steps_.get() + first);
      // softplus(z) = max(z, 0) + log(1 + small), and one logarithm serves a product of many factors.
      linear_loss_ += at::vec::clamp_min(z, zero);
      loss_factors_ *= one + small;
      if (++pending_factors_ == kMostFactors) {
        flush_loss();
      }
    }
  }

  void flush_loss() {
    std::array<float, kLanes<float>> lanes{};
    (linear_loss_ + loss_factors_.log()).store(lanes.data());
    loss_ = std::accumulate(lanes.begin(), lanes.end(), loss_);
    linear_loss_ = Floats(0);
    loss_factors_ = Floats(1);
    pending_factors_ = 0;
  }

  static constexpr int kMostFactors = 64;  // Each is at most 2, so their product fits a float.

  const SgdProblem problem_;
  const int64_t width_;  // Vectors in a row of scratch_.
  const int64_t most_rows_;
  const int64_t most_pairs_;
  Buffer<Floats> scratch_;
  Buffer<float*> copies_;  // The rows of scratch_.
  Buffer<Floats> products_;
  Buffer<float> steps_;
  Examples examples_;
  int pending_factors_ = 0;
  double loss_ = 0;
  const Floats lane_numbers_ = Floats::arange(0.0F, 1.0F);
  Floats linear_loss_{0};
  Floats loss_factors_{1};
};

}  // namespace

double sgd_rows(const SgdProblem& problem, int64_t begin, int64_t end) {
  Stepper stepper(problem, begin, end);
  for (int64_t row = begin; row < end; ++row) {
    stepper.step(row);
  }
  return stepper.loss();
}

}  // namespace sampled::cpu::CPU_CAPABILITY
