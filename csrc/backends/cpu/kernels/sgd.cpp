// One row of negative_sampling_sgd_ is three small matrix products. With its context vectors X and the
// vectors Y of its target and samples: S = Y X', G = -lr dloss/dS, then X += G' Y and Y += G X.
//
// X and Y are copied first and the products are added to the tables, so the step is the exact gradient even
// when ids repeat or the tables are one, and another thread's update is lost only if it falls between the
// load and the store of one strip.
#include "backends/cpu/sgd.h"

#include <algorithm>
#include <array>
#include <numeric>
#include <utility>

#include "backends/cpu/kernels/vectors.h"
#include "backends/cpu/memory.h"
#include "backends/cpu/parallel.h"

namespace sampled::cpu::CPU_CAPABILITY {
namespace {

using Floats = Vec<float>;

constexpr int64_t kLineFloats = kCacheLine / sizeof(float);

constexpr int kMostWidth = 8;  // Enough independent sums to keep two multiply-add units busy.

/// Some columns of a row, held in registers. The last vector has `lanes` lanes in a table, and is padded with
/// zeros elsewhere.
template <int kWidth>
class Strip {
 public:
  static Strip zeros() { return Strip(zero_vectors<float, kWidth>()); }
  static Strip load(const float* row, int64_t lanes) {
    return Strip(unrolled_array<kWidth>([&](int v) {
      return Floats::loadu(row + v * kLanes<float>, v + 1 < kWidth ? kLanes<float> : lanes);
    }));
  }
  void store(float* row, int64_t lanes) const {
    unrolled<kWidth>(
        [&](int v) { vectors_[v].store(row + v * kLanes<float>, v + 1 < kWidth ? kLanes<float> : lanes); });
  }
  void store(Floats* copy) const {
    unrolled<kWidth>([&](int v) { copy[v] = vectors_[v]; });
  }
  void add(float scale, const Floats* other) {
    const Floats factor(scale);
    unrolled<kWidth>([&](int v) { vectors_[v] = at::vec::fmadd(factor, other[v], vectors_[v]); });
  }
  void add(float scale, const Strip& other) { add(scale, other.vectors_.data()); }
  /// `sum` plus the products with `other`, lane by lane.
  Floats dot(const Floats* other, Floats sum) const {
    unrolled<kWidth>([&](int v) { sum = at::vec::fmadd(vectors_[v], other[v], sum); });
    return sum;
  }

 private:
  explicit Strip(const std::array<Floats, kWidth>& vectors) : vectors_(vectors) {}

  std::array<Floats, kWidth> vectors_;
};

/// Covers `dim` floats with calls of body.operator()<vectors>(first vector, lanes in the last).
template <int kWidth = kMostWidth, typename Body>
void for_strips(int64_t dim, const Body& body, int64_t column = 0) {
  for (; dim - column * kLanes<float> > (kWidth - 1) * kLanes<float>; column += kWidth) {
    body.template operator()<kWidth>(column,
                                     std::min(kLanes<float>, dim - (column + kWidth - 1) * kLanes<float>));
  }
  if constexpr (kWidth > 1) {
    for_strips<kWidth - 1>(dim, body, column);
  }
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

/// Pointers to some rows of a table.
struct RowList {
  explicit RowList(int64_t capacity) : rows(capacity + 1) {}

  // Without a branch, which the random width of a window would defeat.
  void add_if(bool wanted, const SgdProblem::Table& table, int64_t id) {
    rows[size] = table.data + std::max<int64_t>(id, 0) * table.stride;
    size += wanted ? 1 : 0;
  }

  [[nodiscard]] std::pair<float* const*, int64_t> view() const { return {rows.get(), size}; }

  Buffer<float*> rows;
  int64_t size = 0;
};

/// The table rows that one step touches: n inputs and m outputs, of which the target is the first.
struct Example {
  explicit Example(const SgdProblem& problem)
      : inputs(problem.context_size), outputs(problem.num_samples + 1) {}

  RowList inputs;
  RowList outputs;
};

/// Requests the rows of the next step during this one. A core has about ten cache misses in flight and stalls
/// on more, so the requests are spread evenly between pieces of arithmetic.
class Prefetcher {
 public:
  explicit Prefetcher(const SgdProblem& problem) : rows_(problem.context_size + problem.num_samples + 1) {}

  void plan(const Example& next, int64_t turns) {
    int64_t size = next.outputs.size;
    for (int64_t j = 0; j < size; ++j) {
      rows_[j] = next.outputs.rows[j];
    }
    // Neighbouring windows share most of their context, which is then in the cache already.
    for (int64_t i = 0; i < next.inputs.size; ++i) {
      const float* row = next.inputs.rows[i];
      const float*& recent = recent_[reinterpret_cast<uint64_t>(row) * 0x9e3779b97f4a7c15 >> 56];
      rows_[size] = row;
      size += std::exchange(recent, row) != row ? 1 : 0;
    }
    rows_per_turn_ =
        static_cast<int64_t>((static_cast<double>(size) + 0.5) / static_cast<double>(turns) * 0x1p31);
  }

  /// Requests kWidth vectors, from float `first` on, of the rows that fall to this turn.
  template <int kWidth>
  void take_turn(int64_t turn, int64_t first) const {
    for (int64_t r = turn * rows_per_turn_ >> 31; r < (turn + 1) * rows_per_turn_ >> 31; ++r) {
      const float* strip = rows_[r] + first;
#pragma GCC unroll 8
      for (int64_t d = 0; d < kWidth * kLanes<float>; d += kLineFloats) {
        __builtin_prefetch(strip + d, 0, 2);
      }
      __builtin_prefetch(strip + kWidth * kLanes<float> - 1, 0, 2);
    }
  }

 private:
  Buffer<const float*> rows_;
  int64_t rows_per_turn_ = 0;  // With 31 bits after the point.
  std::array<const float*, 256> recent_{};
};

class Stepper {
 public:
  explicit Stepper(const SgdProblem& problem)
      : problem_(problem),
        width_(at::divup(problem.dim, kLanes<float>)),
        most_pairs_(round_up(problem.context_size * (problem.num_samples + 1), kLanes<float>)),
        now_(problem),
        next_(problem),
        prefetcher_(problem),
        x_(std::max<int64_t>(problem.context_size, 1) * width_),
        y_((problem.num_samples + 1) * width_),
        products_(most_pairs_),
        steps_(most_pairs_) {
    std::fill_n(products_.get(), most_pairs_, Floats(0));
  }

  double run(int64_t begin, int64_t end) {
    look_up(begin);
    for (int64_t row = begin; row < end; ++row) {
      std::swap(now_, next_);
      look_up(std::min(row + 1, end - 1));
      if (now_.inputs.size > 0) {
        problem_.cbow ? step<true>() : step<false>();
      }
    }
    flush_loss();
    return loss_;
  }

 private:
  void look_up(int64_t row) {
    const int64_t target = problem_.target[row];
    const int64_t group = problem_.grouping.group_of(row);
    next_.inputs.size = next_.outputs.size = 0;
    if (target < 0) {
      return;
    }
    for (int64_t i = 0; i < problem_.context_size; ++i) {
      const int64_t id = problem_.context[row * problem_.context_size + i];
      next_.inputs.add_if(id >= 0, problem_.input, id);
    }
    next_.outputs.add_if(true, problem_.output, target);
    const int64_t hit = problem_.remove_hits ? target : -1;
    for (int64_t j = 0; j < problem_.num_samples; ++j) {
      const int64_t id = problem_.samples[group * problem_.num_samples + j];
      next_.outputs.add_if(id >= 0 && id != hit, problem_.output, id);
    }
  }

  template <bool kCbow>
  [[gnu::flatten]] void step() {
    prefetcher_.plan(next_, 2 * now_.inputs.size + now_.outputs.size);
    for_strips(problem_.dim,
               [&]<int kWidth>(int64_t column, int64_t lanes) { score<kCbow, kWidth>(column, lanes); });
    differentiate(kCbow ? 1 : now_.inputs.size, now_.outputs.size);
    for_strips(problem_.dim,
               [&]<int kWidth>(int64_t column, int64_t lanes) { update<kCbow, kWidth>(column, lanes); });
  }

  /// Copies a strip of X and Y, and adds to products_[j * n + i], whose lanes sum to x_i . y_j in the end.
  template <bool kCbow, int kWidth>
  void score(int64_t column, int64_t lanes) {
    const auto [inputs, n] = now_.inputs.view();
    const auto [outputs, m] = now_.outputs.view();
    const int64_t first = column * kLanes<float>;
    Floats* x = x_.get() + column * n;
    Floats* y = y_.get() + column * m;
    Floats* products = products_.get();
    for (int64_t j = 0; j < m; ++j) {
      Strip<kWidth>::load(outputs[j] + first, lanes).store(y + j * kWidth);
    }
    const auto multiply = [&](const Strip<kWidth>& input, int64_t i) {
      input.store(x + i * kWidth);
      for (int64_t j = 0; j < m; ++j) {
        Floats& product = products[j * (kCbow ? 1 : n) + i];
        product = input.dot(y + j * kWidth, column == 0 ? Floats(0) : product);
      }
    };
    auto mean = Strip<kWidth>::zeros();
    const float share = 1 / static_cast<float>(n);
    for (int64_t i = 0; i < n; ++i) {
      prefetcher_.take_turn<kWidth>(i, first);
      const auto input = Strip<kWidth>::load(inputs[i] + first, lanes);
      kCbow ? mean.add(share, input) : multiply(input, i);
    }
    if constexpr (kCbow) {
      multiply(mean, 0);
    }
  }

  /// Adds a strip of G X to the outputs and of G' Y to the inputs.
  template <bool kCbow, int kWidth>
  void update(int64_t column, int64_t lanes) {
    const auto [inputs, n] = now_.inputs.view();
    const auto [outputs, m] = now_.outputs.view();
    const int64_t first = column * kLanes<float>;
    const Floats* x = x_.get() + column * n;
    const Floats* y = y_.get() + column * m;
    const float* steps = steps_.get();
    const int64_t pairs_per_output = kCbow ? 1 : n;
    for (int64_t j = 0; j < m; ++j) {
      prefetcher_.take_turn<kWidth>(n + j, first);
      auto output = Strip<kWidth>::load(outputs[j] + first, lanes);
      for (int64_t i = 0; i < pairs_per_output; ++i) {
        output.add(steps[j * pairs_per_output + i], x + i * kWidth);
      }
      output.store(outputs[j] + first, lanes);
    }
    const auto add_step = [&](Strip<kWidth>& input, int64_t i) {
      for (int64_t j = 0; j < m; ++j) {
        input.add(steps[j * pairs_per_output + i], y + j * kWidth);
      }
    };
    auto shared = Strip<kWidth>::zeros();
    if constexpr (kCbow) {
      add_step(shared, 0);
    }
    for (int64_t i = 0; i < n; ++i) {
      prefetcher_.take_turn<kWidth>(n + m + i, first);
      auto input = Strip<kWidth>::load(inputs[i] + first, lanes);
      kCbow ? input.add(1, shared) : add_step(input, i);
      input.store(inputs[i] + first, lanes);
    }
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
  const int64_t width_;  // Vectors in a row of x_ and y_.
  const int64_t most_pairs_;
  Example now_;
  Example next_;
  Prefetcher prefetcher_;
  Buffer<Floats> x_;
  Buffer<Floats> y_;
  Buffer<Floats> products_;
  Buffer<float> steps_;
  int pending_factors_ = 0;
  double loss_ = 0;
  const Floats lane_numbers_ = Floats::arange(0.0F, 1.0F);
  Floats linear_loss_{0};
  Floats loss_factors_{1};
};

}  // namespace

double sgd_rows(const SgdProblem& problem, int64_t begin, int64_t end) {
  return Stepper(problem).run(begin, end);
}

}  // namespace sampled::cpu::CPU_CAPABILITY
