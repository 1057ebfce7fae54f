// Optimizers that update only the rows that a gradient touches. They take sparse and dense gradients alike,
// so one of them serves a whole model. A parameter that is listed twice steps once, and a sparse row whose
// merged gradient is all zero does not step. For half parameters the state is float32, and updates round
// stochastically.
#pragma once

#include <ATen/core/Tensor.h>
#include <sampled/macros.h>
#include <torch/arg.h>
#include <torch/optim/optimizer.h>

#include <tuple>
#include <vector>

namespace sampled::optim {

struct SAMPLED_API LazyAdamOptions : torch::optim::OptimizerCloneableOptions<LazyAdamOptions> {
  using Betas = std::tuple<double, double>;

  LazyAdamOptions(double lr = 1e-3) : lr_(lr) {}
  TORCH_ARG(double, lr);
  TORCH_ARG(Betas, betas) = { 0.9, 0.999 };
  TORCH_ARG(double, eps) = 1e-8;
  TORCH_ARG(double, weight_decay) = 0;

 public:
  double get_lr() const override { return lr_; }
  void set_lr(double lr) override { lr_ = lr; }
  void serialize(torch::serialize::InputArchive& archive) override;
  void serialize(torch::serialize::OutputArchive& archive) const override;
};

struct SAMPLED_API LazyAdagradOptions : torch::optim::OptimizerCloneableOptions<LazyAdagradOptions> {
  LazyAdagradOptions(double lr = 1e-2) : lr_(lr) {}
  TORCH_ARG(double, lr);
  TORCH_ARG(double, lr_decay) = 0;
  TORCH_ARG(double, weight_decay) = 0;
  TORCH_ARG(double, initial_accumulator_value) = 0;
  TORCH_ARG(double, eps) = 1e-10;
  /// Keep one sum for each row, of the mean squared gradient, so that the state of a table is V numbers.
  TORCH_ARG(bool, rowwise) = false;

 public:
  double get_lr() const override { return lr_; }
  void set_lr(double lr) override { lr_ = lr; }
  void serialize(torch::serialize::InputArchive& archive) override;
  void serialize(torch::serialize::OutputArchive& archive) const override;
};

/// What LazyAdam and LazyAdagrad share.
template <typename Options>
class SAMPLED_API LazyOptimizer : public torch::optim::Optimizer {
 public:
  explicit LazyOptimizer(const std::vector<torch::optim::OptimizerParamGroup>& groups,
                         const Options& defaults = {});
  explicit LazyOptimizer(std::vector<at::Tensor> params, const Options& defaults = {});

  at::Tensor step(LossClosure closure = nullptr) override;
  void save(torch::serialize::OutputArchive& archive) const override;
  void load(torch::serialize::InputArchive& archive) override;

  /// From now on, a table whose rows each have their own draw gets no gradient in memory: step() sums a row's
  /// gradient and steps it while it is in cache. A tied table, accumulation and clipping are then errors.
  void defer_gradients();

 private:
  std::vector<at::Tensor> deferrals_;
};

extern template class LazyOptimizer<LazyAdamOptions>;
extern template class LazyOptimizer<LazyAdagradOptions>;

/// AdamW's formula. A parameter has one step count, and a row that was left out does not catch up.
/// It also loads what torch::optim::AdamW saved, or Adam, whose weight_decay it then reads as AdamW's.
class SAMPLED_API LazyAdam : public LazyOptimizer<LazyAdamOptions> {
 public:
  using LazyOptimizer::LazyOptimizer;
};

/// Adagrad's formula. It also loads what torch::optim::Adagrad saved.
class SAMPLED_API LazyAdagrad : public LazyOptimizer<LazyAdagradOptions> {
 public:
  using LazyOptimizer::LazyOptimizer;
};

/// Each of `parameters` once, for LibTorch's own optimizers. Module::parameters() lists a tied table twice.
/// They would step it twice, and crash after torch::load.
SAMPLED_API std::vector<at::Tensor> distinct(const std::vector<at::Tensor>& parameters);

/// torch::nn::utils::clip_grad_norm_ for sparse and dense gradients. Repeated rows are merged first, and a
/// parameter that is listed twice counts once. Returns the norm before clipping.
SAMPLED_API double clip_grad_norm_(const std::vector<at::Tensor>& parameters, double max_norm,
                                   double norm_type = 2.0, bool error_if_nonfinite = false);

/// torch::nn::utils::clip_grad_value_, likewise.
SAMPLED_API void clip_grad_value_(const std::vector<at::Tensor>& parameters, double clip_value);

}  // namespace sampled::optim
