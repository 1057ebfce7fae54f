#include "backends/cuda/backward_kernels.h"
#include "backends/cuda/forward_kernels.h"
#include "backends/cuda/launch.cuh"
#include "backends/cuda/update_kernels.h"

namespace sampled::cuda {

// NOLINTBEGIN(bugprone-macro-parentheses): T is a type.
#define SAMPLED_INSTANTIATE_ARITHMETIC(T)          \
  SAMPLED_INSTANTIATE(CheckPairs<T>)               \
  SAMPLED_INSTANTIATE(NormalizePairs<T>)           \
  SAMPLED_INSTANTIATE(ScorePairs<T>)               \
  SAMPLED_INSTANTIATE(ApplyRule<T>)                \
  SAMPLED_INSTANTIATE(InputGradient<T>)            \
  SAMPLED_INSTANTIATE(TakeMean<T>)                 \
  SAMPLED_INSTANTIATE(ScaleRows<T>)                \
  SAMPLED_INSTANTIATE(ListClasses<T>)              \
  SAMPLED_INSTANTIATE(SumPieces<GradientTerms<T>>) \
  SAMPLED_INSTANTIATE(TableGradient<T>)            \
  SAMPLED_INSTANTIATE(StepElements<T>)             \
  SAMPLED_INSTANTIATE(StepRows<T>)                 \
  SAMPLED_INSTANTIATE(SumPieces<SparseTerms<T>>)   \
  SAMPLED_INSTANTIATE(StepSegments<T>)
// NOLINTEND(bugprone-macro-parentheses)

SAMPLED_INSTANTIATE_ARITHMETIC(float)
SAMPLED_INSTANTIATE_ARITHMETIC(double)
SAMPLED_INSTANTIATE(MarkStarts)

}  // namespace sampled::cuda
