// Every kernel, listed for whatever defines enqueue.
#pragma once

#include "cuda/backward_kernels.h"
#include "cuda/draw_kernels.h"
#include "cuda/forward_kernels.h"
#include "cuda/update_kernels.h"

#define SAMPLED_INSTANTIATE(...) template int enqueue(const __VA_ARGS__&, int64_t, void*);

#define SAMPLED_INSTANTIATE_DRAWS \
  SAMPLED_INSTANTIATE(FillSlots)  \
  SAMPLED_INSTANTIATE(Propose)

// NOLINTBEGIN(bugprone-macro-parentheses): T is a type.
#define SAMPLED_INSTANTIATE_ARITHMETIC(T)             \
  SAMPLED_INSTANTIATE(CheckPairs<T>)                  \
  SAMPLED_INSTANTIATE(ScorePairs<T>)                  \
  SAMPLED_INSTANTIATE(NormalizePairs<T>)              \
  SAMPLED_INSTANTIATE(ApplyRule<T>)                   \
  SAMPLED_INSTANTIATE(InputGradient<T>)               \
  SAMPLED_INSTANTIATE(ListClasses<T>)                 \
  SAMPLED_INSTANTIATE(SumPieces<T, GradientTerms<T>>) \
  SAMPLED_INSTANTIATE(TableGradient<T>)               \
  SAMPLED_INSTANTIATE(StepElements<T>)                \
  SAMPLED_INSTANTIATE(StepRows<T>)                    \
  SAMPLED_INSTANTIATE(SumPieces<T, SparseTerms<T>>)   \
  SAMPLED_INSTANTIATE(StepSegments<T>)
// NOLINTEND(bugprone-macro-parentheses)
