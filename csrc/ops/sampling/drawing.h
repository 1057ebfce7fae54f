// What the ops that draw share.
#pragma once

#include "core/calls/sampling.h"
#include "core/tensor_checks.h"
#include "ops/sampling/draws.h"

namespace sampled::ops::drawing {

using at::Tensor;
using c10::SymInt;
using ops::draw_seed;
using ops::OptionalTensor;
using Drawn = DrawCall<>::Result;

template <typename Call>
Drawn draw_meta(const Call& call) {
  const std::array shape{call.groups, call.num_samples};
  const Tensor& target = call.target;
  return {target.new_empty_symint(shape, at::kLong), target.new_empty_symint(shape, at::kDouble),
          target.new_empty_symint(target.sym_sizes(), at::kDouble)};
}

inline void check_draw(const char* op, const Tensor& target, at::Device device, const SymInt& num_samples,
                       const SymInt& groups) {
  check_ids(op, "target", target, device);
  TORCH_CHECK(num_samples >= 1, op, ": num_samples must be at least 1, but it is ", num_samples, ".");
  TORCH_CHECK(groups >= 1, op, ": groups must be at least 1, but it is ", groups, ".");
}

template <typename Op, typename... Arguments>
Candidates with_options(Op op, const SamplingOptions& options, const Arguments&... arguments) {
  auto [samples, sample_log_q, target_log_q] =
      op(arguments..., options.groups(), options.unique(), options.multi_target(), options.ignore_index(),
         options.stream(), options.generator());
  return flagged({std::move(samples), std::move(sample_log_q), std::move(target_log_q), options.unique()});
}

}  // namespace sampled::ops::drawing
