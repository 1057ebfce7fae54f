#include "backends/cpu/kernels/rows.h"
#include "backends/cpu/parallel.h"
#include "backends/cpu/scaling_kernels.h"

namespace sampled::cpu::CPU_CAPABILITY {
namespace {

/// Calls visit(row, its offset, the offset of a row to ask for) in parallel.
template <typename Visit>
void for_each_row(int64_t rows, int64_t columns, const Visit& visit) {
  at::parallel_for(0, rows, grain_for(2 * columns), [&](int64_t begin, int64_t end) {
    for (int64_t row = begin; row < end; ++row) {
      visit(row, row * columns, std::min(row + 4, end - 1) * columns);
    }
  });
}

template <typename T>
void scale_row(const T* from, T factor, T* to, int64_t columns, int64_t at, int64_t later) {
  const Term<T> term{from + at, factor};
  weighted_sum(&term, 1, to + at, columns, Lookahead<2>{{from + later, to + later}, sizeof(Vec<T>)});
}

}  // namespace

template <typename T>
void scale_rows(const T* from, const T* scales, int64_t rows, int64_t columns, T* to) {
  for_each_row(rows, columns, [&](int64_t row, int64_t at, int64_t later) {
    scale_row(from, scales[row], to, columns, at, later);
  });
}

template <typename T>
void apply_scale(const ScaledInput<T>& scaled, T* result) {
  for_each_row(scaled.rows, scaled.columns, [&](int64_t /*row*/, int64_t at, int64_t later) {
    const T* input = scaled.input + at;
    const T unit = scaled.cosine ? inverse_norm(dot(input, input, scaled.columns)) : T(1);
    scale_row(scaled.input, unit * scaled.scalar, result, scaled.columns, at, later);
  });
}

template <typename T>
void scale_gradient(const ScaledInput<T>& scaled, const T* grad, const bool* ignored, T* grad_input,
                    T* grad_scalar) {
  for_each_row(scaled.rows, scaled.columns, [&](int64_t row, int64_t at, int64_t later) {
    if (ignored[row]) {
      std::fill_n(grad_input + at, scaled.columns, T(0));
      grad_scalar[row] = 0;
      return;
    }
    const Lookahead<3> upcoming{{scaled.input + later, grad + later, grad_input + later}, sizeof(Vec<T>)};
    const Dot<T> along = dots<true>(grad + at, std::array{scaled.input + at}, scaled.columns, upcoming)[0];
    grad_scalar[row] = along.product * (scaled.cosine ? inverse_norm(along.square) : T(1));
    std::array terms{Term<T>{grad + at, 1}, Term<T>{}};
    if (scaled.cosine) {
      terms = unit_length_gradient(grad + at, scaled.input + at, along);
    }
    for (Term<T>& term : terms) {
      term.weight *= scaled.scalar;
    }
    weighted_sum(terms.data(), scaled.cosine ? 2 : 1, grad_input + at, scaled.columns);
  });
}

template void scale_rows(const float*, const float*, int64_t, int64_t, float*);
template void scale_rows(const double*, const double*, int64_t, int64_t, double*);
template void apply_scale(const ScaledInput<float>&, float*);
template void apply_scale(const ScaledInput<double>&, double*);
template void scale_gradient(const ScaledInput<float>&, const float*, const bool*, float*, float*);
template void scale_gradient(const ScaledInput<double>&, const double*, const bool*, double*, double*);

}  // namespace sampled::cpu::CPU_CAPABILITY
