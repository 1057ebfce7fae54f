// What the modules share.
#pragma once

#include <sampled/sampler.h>
#include <torch/types.h>

#include <functional>

#include "core/checks.h"
#include "core/float64.h"

namespace sampled::nn {

inline at::Tensor number(double value) {
  return at::scalar_tensor(value, at::kDouble);
}

inline double number(const SamplerImpl::State& state, const char* key) {
  return state.at(key).item<double>();
}

inline SamplerImpl& child_sampler(const torch::nn::Module& module, const std::string& name) {
  return dynamic_cast<SamplerImpl&>(*module.named_children()[name]);
}

/// draw(request), where the samplers of the target's device live.
template <typename Draw>
Candidates drawn_at_home(const SampleRequest& request, const Draw& draw) {
  const at::Device device = request.target.device();
  if (has_float64(device)) {
    return draw(request);
  }
  const Candidates drawn =
      draw(SampleRequest{request.target.cpu(), request.num_samples,
                         SamplingOptions(request.options).context(at_home(request.options.context()))});
  return {sent_to(device, drawn.samples), sent_to(device, drawn.sample_log_q),
          sent_to(device, drawn.target_log_q), drawn.unique};
}

inline UpdateRequest lesson_at_home(UpdateRequest request) {
  Candidates& drawn = request.candidates;
  for (at::Tensor* tensor : {&request.target, &request.context, &request.weights, &drawn.samples,
                             &drawn.sample_log_q, &drawn.target_log_q}) {
    *tensor = at_home(*tensor);
  }
  return request;
}

inline std::string printed(bool value) {
  return value ? "true" : "false";
}

/// Gives a member-wise copy of a module parameters of its own.
void detach_parameters(torch::OrderedDict<std::string, at::Tensor>& parameters,
                       const std::optional<torch::Device>& device);

/// Stands for the time that a module loads. It refuses a checkpoint with other keys or shapes than the
/// module's, or with a sampler's state that is not valid: LibTorch would ignore some of that, and stop
/// half-way at the rest. That covers the module's children, so their own guards check nothing.
class LoadGuard {
 public:
  LoadGuard(const torch::nn::Module& module, torch::serialize::InputArchive& archive);
  LoadGuard(const LoadGuard&) = delete;
  LoadGuard& operator=(const LoadGuard&) = delete;
  ~LoadGuard() { --depth_; }

 private:
  static inline thread_local int depth_ = 0;
};

/// A request, as the samplers that are built from other samplers need it.
class Request {
 public:
  explicit Request(const SampleRequest& request) : request_(request) {}

  at::IntArrayRef leading() const;
  const SamplingOptions& options() const { return request_.options; }
  int64_t rows() const { return c10::multiply_integers(leading()); }
  /// The target as [N, T].
  at::Tensor target_rows() const;
  /// The context as [N, C].
  at::Tensor context_rows() const;

  /// A number in [0, 1) for each of the samples `like`.
  at::Tensor uniform(const at::Tensor& like) const;

  using LogProb = std::function<at::Tensor(const at::Tensor& classes)>;
  /// Completes a draw. `log_q` takes classes with a row for each group, or for each row of the target.
  Candidates candidates(const at::Tensor& samples, const LogProb& log_q, bool unique) const;

 private:
  const SampleRequest& request_;
};

}  // namespace sampled::nn
