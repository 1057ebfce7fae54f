// The backward pass of every sampled loss, which is nearly all the gradient of the table. Large groups first
// multiply, which gives a row for each of their samples. Then the thread that owns a class sums those rows
// and the inputs of its single pairs.
#include <numeric>

#include "backends/cpu/kernels/panels.h"
#include "backends/cpu/loss_kernels.h"

namespace sampled::cpu::CPU_CAPABILITY {
namespace {

template <typename T>
int64_t output_row(const GradientProblem<T>& problem, int64_t segment) {
  return problem.dense ? problem.segments->class_of(segment) : segment - problem.first_segment;
}

/// The gradients of the samples of groups that multiply.
template <typename T>
class SlotGradients {
 public:
  explicit SlotGradients(const GradientProblem<T>& problem)
      : problem_(problem),
        output_(problem.output.weight),
        live_(problem.num_slots()),
        biases_(problem.num_slots()) {
    if (problem.num_slots() > 0) {
      place_rows();
      const int64_t groups = problem.grouping.groups;
      for_each_group(groups, problem.rows / groups * problem.num_samples * problem.features(), [&] {
        return [&, inputs = InputPanel<T>()](int64_t group) mutable { multiply_group(group, inputs); };
      });
    }
  }

  const T* weight(int64_t slot) const { return weights_[slot]; }
  T bias(int64_t slot) const { return biases_[slot]; }

 private:
  /// The first sample of a class multiplies straight into the output, so only repeats need memory and a
  /// merge.
  void place_rows() {
    const Segments& segments = *problem_.segments;
    weights_.assign(problem_.num_slots(), nullptr);
    std::vector<uint32_t> spilled;
    for (int64_t segment = 0; segment < segments.size(); ++segment) {
      const int64_t first = segments.first_entry(segment);
      for (int64_t entry = first; entry < segments.first_entry(segment + 1); ++entry) {
        const uint32_t slot = segments.position(entry);
        if (slot >= problem_.num_slots()) {
          break;
        }
        live_[slot] = true;
        if (output_.present() && entry == first && output_.direct()) {
          weights_[slot] = output_.place(output_row(problem_, segment), nullptr);
        } else if (output_.present()) {
          spilled.push_back(slot);
        }
      }
    }
    spill_ = Buffer<T>(std::ssize(spilled) * problem_.features());
    for (int64_t i = 0; i < std::ssize(spilled); ++i) {
      weights_[spilled[i]] = &spill_[i * problem_.features()];
    }
  }

  void multiply_group(int64_t group, InputPanel<T>& inputs) {
    const int64_t first_slot = group * problem_.num_samples;
    int64_t used = problem_.num_samples;
    while (used > 0 && !live_[first_slot + used - 1]) {
      --used;
    }
    if (used == 0) {
      return;
    }
    const std::vector rows = problem_.rows_of(group);
    inputs.gather(problem_, rows, problem_.scales);
    for_each_block(used, std::ssize(rows) * problem_.features(), [&](int64_t begin, int64_t end) {
      std::vector<T> discarded(problem_.features());
      const RowPointers<T> weights(end - begin, [&](int64_t k) {
        T* row = weights_[first_slot + begin + k];
        return row != nullptr ? row : discarded.data();
      });
      inputs.class_gradients(
          0, std::ssize(rows), [&](int64_t i) { return problem_.coefficients_of(rows[i]) + begin; },
          end - begin, output_.present() ? weights.data() : nullptr, &biases_[first_slot + begin],
          /*accumulate=*/false);
    });
  }

  const GradientProblem<T>& problem_;
  Rows<T> output_;
  std::vector<bool> live_;
  std::vector<T*> weights_;
  Buffer<T> biases_;
  Buffer<T> spill_;
};

/// Sums the segments of a task. One object serves one thread.
template <typename T>
class SegmentMerger {
 public:
  SegmentMerger(const GradientProblem<T>& problem, const SlotGradients<T>& slots)
      : problem_(problem),
        slots_(slots),
        classes_(problem),
        weight_(problem.output.weight),
        bias_(problem.output.bias),
        buffers_(2 * problem.features()) {}

  void operator()(int64_t begin, int64_t end) {
    const Segments& segments = *problem_.segments;
    begin += problem_.first_segment;
    end += problem_.first_segment;
    const int64_t base = segments.first_entry(begin);
    look_up(base, segments.first_entry(end));
    for (int64_t segment = begin; segment < end; ++segment) {
      const int64_t first = segments.first_entry(segment) - base;
      const int64_t last = segments.first_entry(segment + 1) - base;
      const int64_t row = output_row(problem_, segment);
      if (bias_.present()) {
        bias_.set(row, std::accumulate(&biases_[first], biases_.data() + last, T(0)));
      }
      if (!weight_.present()) {
        continue;
      }
      const int64_t upcoming = std::min(segment + kAhead, problem_.end_segment - 1);
      T* sum = weight_.place(row, buffers_.get());
      if (last - first > 1 || terms_[first].row != sum) {
        weighted_sum<kAhead>(&terms_[first], last - first, sum, problem_.features(),
                             weight_.lookahead(output_row(problem_, upcoming)));
      }
      if (problem_.cosine) {
        classes_.chain_gradient(segments.class_of(segment), segments.class_of(upcoming), sum,
                                &buffers_[problem_.features()]);
      }
      weight_.write(row, sum, problem_.features());
    }
  }

 private:
  static constexpr int kAhead = 6;

  /// Finds the terms of all entries in short loops, where the scattered reads overlap.
  void look_up(int64_t begin, int64_t end) {
    const int64_t size = end - begin;
    terms_.resize(size + kAhead);
    biases_.resize(size);
    singles_.resize(size);
    const auto num_slots = static_cast<uint32_t>(problem_.num_slots());
    const auto pairs = static_cast<uint32_t>(problem_.num_samples + problem_.num_targets);
    Single* single = singles_.data();
    for (int64_t i = 0; i < size; ++i) {
      const uint32_t position = problem_.segments->position(begin + i);
      if (position < num_slots) {
        terms_[i] = {slots_.weight(position), 1};
        biases_[i] = slots_.bias(position);
      } else {
        const uint32_t row = (position - num_slots) / pairs;
        const T* coefficient = problem_.coefficients_of(row) + (position - num_slots) % pairs;
        prefetch_line(coefficient);
        *single++ = {coefficient, static_cast<uint32_t>(i), row};
      }
    }
    std::for_each(singles_.data(), single, [&](const Single& pair) {
      biases_[pair.entry] = *pair.coefficient * problem_.scales[pair.row];
      terms_[pair.entry] = {problem_.input_of(pair.row), biases_[pair.entry]};
    });
    std::fill_n(&terms_[size], kAhead, terms_[size - 1]);
  }

  struct Single {
    const T* coefficient;
    uint32_t entry;
    uint32_t row;
  };

  const GradientProblem<T>& problem_;
  const SlotGradients<T>& slots_;
  Classes<T> classes_;
  Rows<T> weight_;
  Rows<T> bias_;
  Buffer<T> buffers_;
  std::vector<Term<T>> terms_;
  std::vector<T> biases_;
  std::vector<Single> singles_;
};

}  // namespace

template <typename T>
void table_gradient(const GradientProblem<T>& problem) {
  const SlotGradients<T> slots(problem);
  const Segments& segments = *problem.segments;
  const int64_t work =
      2 * problem.features() * at::divup(segments.entries(), std::max<int64_t>(segments.size(), 1));
  parallel_tasks(problem.end_segment - problem.first_segment, grain_for(work),
                 [&] { return SegmentMerger<T>(problem, slots); });
}

template void table_gradient(const GradientProblem<float>&);
template void table_gradient(const GradientProblem<double>&);

}  // namespace sampled::cpu::CPU_CAPABILITY
