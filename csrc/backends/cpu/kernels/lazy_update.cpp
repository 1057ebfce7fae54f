// One pass over each touched row: merge its gradient, update its state and write it back.
#include "backends/cpu/kernels/rows.h"
#include "backends/cpu/parallel.h"
#include "backends/cpu/update_kernels.h"

namespace sampled::cpu::CPU_CAPABILITY {
namespace {

constexpr int kMostWrites = 3;  // Adam's: the parameter and two moments.

/// Calls update(read, write, root) over a row, where read(array) and write(value, array) move a vector, or
/// for very short rows such as a bias's a scalar, at the current offset.
template <typename T, typename Update, typename... Upcoming>
C10_ALWAYS_INLINE void for_each_element(int64_t size, const Update& update, Upcoming... upcoming) {
  if (size < 4) {
    for (int64_t i = 0; i < size; ++i) {
      update([i](const T* from) { return from[i]; }, [i](T value, T* to) { to[i] = value; },
             [](T value) { return std::sqrt(value); });
    }
    return;
  }
  const auto root = [](Vec<T> value) { return value.sqrt(); };
  if (size < kLanes<T>) {
    update([=](const T* from) { return load(from, size); },
           [=](Vec<T> value, T* to) { store(value, to, size); }, root);
    return;
  }
  // The last vector overlaps the one before it, as in dots(). So it is read first and written last.
  const int64_t last = size - kLanes<T>;
  std::array<std::pair<Vec<T>, T*>, kMostWrites> held{};
  int count = 0;
  (upcoming(), ...);
  update([=](const T* from) { return Vec<T>::loadu(from + last); },
         [&](Vec<T> value, T* to) { held[count++] = {value, to + last}; }, root);
  for (int64_t i = 0; i < last; i += kLanes<T>) {
    (upcoming(), ...);
    update([=](const T* from) { return Vec<T>::loadu(from + i); },
           [=](Vec<T> value, T* to) { value.store(to + i); }, root);
  }
  for (int i = 0; i < count; ++i) {
    held[i].first.store(held[i].second);
  }
}

/// A row to update, and a later one to ask for meanwhile.
template <typename T>
struct RowUpdate {
  int64_t row;
  T* values;
  const T* gradient;
  int64_t size;
  int64_t later_row;
  Lookahead<1> later_values;
  Lookahead<1> later_gradient;
};

/// For rows of an optimizer's state.
template <typename T, typename... State>
C10_ALWAYS_INLINE auto lookahead(int64_t columns, const T* first, const State*... others) {
  prefetch_line(first + columns - 1);
  (prefetch_line(others + columns - 1), ...);
  return Lookahead<1 + sizeof...(State)>{{first, others...}, sizeof(Vec<T>)};
}

template <int kDigits>
void round_row(float* values, int64_t size, RoundingNoise noise, uint32_t first_element) {
  for (int64_t i = 0; i < size; ++i) {
    values[i] = round_stochastically<kDigits>(values[i], noise(first_element++));
  }
}

int64_t count_rows(const UpdateProblem& problem) {
  return problem.segments != nullptr ? problem.segments->size() : problem.gradient.rows;
}

/// Walks the touched rows of a task. `Rule` updates one row. One object serves one thread.
template <typename T, typename Rule>
class RowUpdater {
 public:
  RowUpdater(const UpdateProblem& problem, const Rule& rule)
      : problem_(problem),
        rule_(rule),
        param_(problem.param),
        gradient_(problem.gradient),
        columns_(problem.param.columns),
        buffers_(3 * columns_) {}

  void operator()(int64_t begin, int64_t end) const {
    // About 2 KiB of each array is on its way from memory.
    const int64_t ahead = std::clamp<int64_t>(2048 / sizeof(T) / columns_, 1, 16);
    const int64_t last = count_rows(problem_) - 1;
    const Segments* segments = problem_.segments;
    for (int64_t i = begin; i < end; ++i) {
      const int64_t later = std::min(i + ahead, last);
      if (segments != nullptr) {
        update(segments->class_of(i), merge(segments->first_entry(i), segments->first_entry(i + 1)), columns_,
               segments->class_of(later), segments->position(segments->first_entry(later)));
      } else if (problem_.rows != nullptr) {
        update(problem_.rows[i], gradient_.read(i, buffers_.get(), columns_), columns_, problem_.rows[later],
               later);
      } else {
        const int64_t size = std::min(columns_, problem_.size - i * columns_);
        update(i, gradient_.read(i, buffers_.get(), size), size, later, later);
      }
    }
  }

 private:
  const T* merge(int64_t first, int64_t last) const {
    const Segments& segments = *problem_.segments;
    T* sum = buffers_.get();
    const T* gradient = gradient_.read(segments.position(first), sum, columns_);
    if (last - first == 1) {
      return gradient;
    }
    scale(gradient, T(1), sum, columns_);
    for (int64_t entry = first + 1; entry < last; ++entry) {
      gradient_.prefetch(segments.position(std::min(entry + 4, segments.entries() - 1)));
      add_scaled(gradient_.read(segments.position(entry), &buffers_[columns_], columns_), T(1), sum,
                 columns_);
    }
    return sum;
  }

  C10_ALWAYS_INLINE void update(int64_t row, const T* gradient, int64_t size, int64_t later_row,
                                int64_t later_position) const {
    const bool sparse = problem_.segments != nullptr || problem_.rows != nullptr;
    if (sparse && gradient[0] == 0 &&
        std::all_of(gradient, gradient + size, [](T value) { return value == 0; })) {
      return;
    }
    T* values = param_.read(row, &buffers_[2 * columns_], size);
    rule_(RowUpdate<T>{row, values, gradient, size, later_row, param_.lookahead(later_row),
                       gradient_.lookahead(later_position)});
    if constexpr (std::is_same_v<T, float>) {
      const auto first_element = static_cast<uint32_t>(row * columns_);
      if (problem_.param.dtype == c10::ScalarType::BFloat16) {
        round_row<8>(values, size, RoundingNoise(problem_.step), first_element);
      } else if (problem_.param.dtype == c10::ScalarType::Half) {
        round_row<11>(values, size, RoundingNoise(problem_.step), first_element);
      }
    }
    param_.write(row, values, size);
  }

  const UpdateProblem& problem_;
  Rule rule_;
  Rows<T> param_;
  Rows<T> gradient_;
  int64_t columns_;
  Buffer<T> buffers_;
};

template <typename T, typename Rule>
void update_rows(const UpdateProblem& problem, const Rule& rule) {
  // Several arrays come from memory, and even a short row costs a cache line of each.
  const int64_t work = 8 * std::max<int64_t>(problem.param.columns, 16);
  parallel_tasks(count_rows(problem), grain_for(work), [&] { return RowUpdater<T, Rule>(problem, rule); });
}

/// Updates a row by a rule that has each of `states` for each element.
template <typename T, typename Rule, typename... State>
auto elementwise(Rule rule, int64_t columns, State*... states) {
  return [=](const RowUpdate<T>& work) SAMPLED_INLINE {
    const int64_t at = work.row * columns;
    const auto apply = [=](auto read, auto write, auto root) SAMPLED_INLINE {
      [&](auto value, auto... own) SAMPLED_INLINE {
        rule.apply(value, read(work.gradient), root, own...);
        write(value, work.values);
        (write(own, states + at), ...);
      }(read(work.values), read(states + at)...);
    };
    for_each_element<T>(work.size, apply, work.later_values, work.later_gradient,
                        lookahead(columns, (states + work.later_row * columns)...));
  };
}

template <typename T>
struct RowwiseAdagrad {
  AdagradRule<T> rule;
  T* sums;

  void operator()(RowUpdate<T> work) const {
    prefetch_line(sums + work.later_row);
    const auto decayed = [&](int64_t i, int64_t n) {
      return rule.decayed(load(work.gradient + i, n), load(work.values + i, n));
    };
    Vec<T> squares(0);
    for_each_vector<T>(work.size, [&](int64_t i, int64_t n) {
      work.later_gradient();
      squares = squares + decayed(i, n) * decayed(i, n);
    });
    sums[work.row] += sum_lanes(squares) / static_cast<T>(work.size);
    const Vec<T> root(std::sqrt(sums[work.row]));
    for_each_vector<T>(work.size, [&](int64_t i, int64_t n) {
      work.later_values();
      store(rule.stepped(load(work.values + i, n), decayed(i, n), root), work.values + i, n);
    });
  }
};

}  // namespace

template <typename T>
void lazy_update(const UpdateProblem& problem, const UpdateRule<T>& rule, T* first, T* second) {
  if (rule.kind == UpdateKind::kAdam) {
    update_rows<T>(problem, elementwise<T>(rule.adam, problem.param.columns, first, second));
  } else if (rule.kind == UpdateKind::kAdagrad) {
    update_rows<T>(problem, elementwise<T>(rule.adagrad, problem.param.columns, first));
  } else {
    update_rows<T>(problem, RowwiseAdagrad<T>{rule.adagrad, first});
  }
}

template void lazy_update(const UpdateProblem&, const UpdateRule<float>&, float*, float*);
template void lazy_update(const UpdateProblem&, const UpdateRule<double>&, double*, double*);

}  // namespace sampled::cpu::CPU_CAPABILITY
