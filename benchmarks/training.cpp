// The library alone, from C++. SAMPLED_BENCHMARK_DEVICE names another device than the CPU.
#include <benchmark/benchmark.h>
#include <sampled/sampled.h>

#include <cstdlib>

namespace {

using torch::Tensor;

struct Workload {
  std::string name;
  int64_t rows, features, classes, groups, samples;
};

struct Variant {
  std::string loss = "softmax";
  bool step = false;
  torch::Dtype dtype = torch::kFloat;
  bool cosine = false;  // With a temperature.
};

torch::Device device() {
  const char* name = std::getenv("SAMPLED_BENCHMARK_DEVICE");
  return {name != nullptr ? name : "cpu"};
}

Tensor zipf_counts(int64_t classes) {
  return torch::arange(1, classes + 1, torch::dtype(torch::kDouble).device(device())).reciprocal();
}

/// A table and some batches. Batches take turns, so that the rows of one are not in cache from the step
/// before.
struct Problem {
  Problem(const Workload& workload, torch::Dtype dtype) {
    const auto options = torch::dtype(dtype).device(device());
    input = torch::randn({workload.rows, workload.features}, options).requires_grad_();
    // Repeating a block is many times as quick as drawing a large table.
    const Tensor block = torch::randn({1000, workload.features}, options) / std::sqrt(workload.features);
    weight = block.repeat({workload.classes / 1000 + 1, 1}).slice(0, 0, workload.classes).requires_grad_();
    const sampled::UnigramSampler sampler(zipf_counts(workload.classes));
    const Tensor classes = torch::arange(workload.classes, device());
    bias = sampler->log_prob(classes).to(dtype).requires_grad_();
    for (int i = 0; i < 8; ++i) {
      const Tensor target = sampler->forward(classes[0], workload.rows).samples[0];
      batches.emplace_back(target, sampler->forward(target, workload.samples,
                                                    sampled::SamplingOptions().groups(workload.groups)));
    }
  }

  Tensor loss(const Variant& variant) {
    const auto& [target, drawn] = batches[turn++ % batches.size()];
    const auto with = [&](auto options) {
      return variant.cosine ? options.sparse(true).cosine(true).temperature(0.1) : options.sparse(true);
    };
    if (variant.loss == "nce") {
      return sampled::nce_loss(input, weight, bias, target, drawn.samples, drawn.sample_log_q,
                               drawn.target_log_q, {}, with(sampled::NCELossFuncOptions()));
    }
    if (variant.loss == "importance") {
      return sampled::importance_sampled_loss(input, weight, bias, target, drawn.samples, drawn.sample_log_q,
                                              with(sampled::ImportanceSampledLossFuncOptions()));
    }
    if (variant.loss == "negative") {
      return sampled::negative_sampling_loss(input, weight, bias, target, drawn.samples,
                                             with(sampled::NegativeSamplingLossFuncOptions()));
    }
    return sampled::sampled_softmax_loss(input, weight, bias, target, drawn.samples, drawn.sample_log_q,
                                         drawn.target_log_q, with(sampled::SampledSoftmaxLossFuncOptions()));
  }

  Tensor input, weight, bias;
  std::vector<std::pair<Tensor, sampled::Candidates>> batches;
  size_t turn = 0;
};

/// Google Benchmark calls a case several times, and a table takes longer to build than to time, so the last
/// one stays.
Problem& problem_for(const Workload& workload, torch::Dtype dtype) {
  static std::optional<Problem> problem;
  static std::string key;
  if (const std::string wanted = c10::str(workload.name, dtype); key != wanted) {
    problem.emplace(workload, dtype);
    key = wanted;
  }
  return *problem;
}

/// Waits for the device.
void finish(const Tensor& result) {
  benchmark::DoNotOptimize(result.flatten()[0].item<double>());
}

auto* add(const std::string& name, const std::function<void(benchmark::State&)>& body) {
  return benchmark::RegisterBenchmark(name.c_str(), body)->UseRealTime()->Unit(benchmark::kMillisecond);
}

void add_training(const Workload& workload, const std::string& label, const Variant& variant) {
  add(workload.name + "/" + label, [=](benchmark::State& state) {
    Problem& problem = problem_for(workload, variant.dtype);
    sampled::optim::LazyAdam optimizer({problem.weight, problem.bias});
    const auto run = [&] {
      optimizer.zero_grad();
      problem.input.mutable_grad().reset();
      problem.loss(variant).backward();
      if (variant.step) {
        optimizer.step();
      }
      finish(problem.input.grad());
    };
    run();
    for ([[maybe_unused]] auto iteration : state) {
      run();
    }
    const auto flops = static_cast<double>(6 * workload.rows * (workload.samples + 1) * workload.features);
    state.counters["flops"] = {flops, benchmark::Counter::kIsIterationInvariantRate};
  });
}

/// The default loss, and in eval() the exact one. A fixed number of calls from a new state counts the upkeep.
void add_linear_cross_entropy(int64_t classes, int64_t features, int64_t rows, bool exact) {
  const std::string name = c10::str(classes, "x", features, "x", rows, exact ? "/exact" : "/default");
  add("linear_cross_entropy/" + name, [=](benchmark::State& state) {
    sampled::LinearCrossEntropyLoss loss(features, classes);
    loss->to(device());
    loss->train(!exact);
    const Tensor input = torch::randn({rows, features}, device()).requires_grad_();
    const Tensor target = zipf_counts(classes).multinomial(rows, /*replacement=*/true);
    for ([[maybe_unused]] auto iteration : state) {
      loss->zero_grad();
      input.mutable_grad().reset();
      loss(input, target).backward();
      finish(input.grad());
    }
    state.counters["share"] = loss->share();
  })->Iterations(exact ? 10 : 200);
}

void add_draw(const std::string& name, int64_t classes, int64_t groups, int64_t samples, bool unique) {
  add("draw/" + name, [=](benchmark::State& state) {
    const sampled::UnigramSampler sampler(zipf_counts(classes));
    const Tensor target = torch::zeros({groups}, torch::dtype(torch::kLong).device(device()));
    for ([[maybe_unused]] auto iteration : state) {
      finish(sampler->forward(target, samples, sampled::SamplingOptions().groups(groups).unique(unique))
                 .samples);
    }
  });
}

bool add_all() {
  const std::array workloads{
      Workload{"lm-100k", 2048, 256, 100'000, 1, 1024}, Workload{"lm-grouped", 2048, 256, 100'000, 32, 256},
      Workload{"lm-1b", 2560, 512, 793'471, 1, 8192}, Workload{"rec-1m", 4096, 128, 1'000'000, 4096, 128},
      Workload{"pairs", 8192, 100, 68'296, 8192, 5}};
  for (const Workload& workload : workloads) {
    for (const char* loss : {"softmax", "importance", "nce", "negative"}) {
      add_training(workload, loss, {.loss = loss});
    }
    add_training(workload, "cosine", {.cosine = true});
    add_training(workload, "step", {.step = true});
    add_training(workload, "bfloat16", {.dtype = torch::kBFloat16});
    add_training(workload, "bfloat16_step", {.step = true, .dtype = torch::kBFloat16});
    add_training(workload, "float16", {.dtype = torch::kHalf});
  }
  for (const bool exact : {false, true}) {
    add_linear_cross_entropy(10'000, 64, 1024, exact);
    add_linear_cross_entropy(50'000, 256, 1024, exact);
    add_linear_cross_entropy(1'000'000, 64, 512, exact);
  }
  add_draw("rec-1m", 1'000'000, 4096, 128, false);
  add_draw("lm-grouped_unique", 100'000, 32, 256, true);
  return true;
}

[[maybe_unused]] const bool kAdded = add_all();  // NOLINT(bugprone-throwing-static-initialization)

}  // namespace
