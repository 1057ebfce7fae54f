// Whole training steps in LibTorch, with a model's own head, with ours, and with none and a frozen table.
#include <benchmark/benchmark.h>
#include <malloc.h>
#include <sampled/sampled.h>
#include <torch/torch.h>

#include <fstream>

namespace {

using torch::Tensor;

constexpr int64_t kClasses = 50'257;
constexpr int64_t kFeatures = 256;

enum class Head : std::uint8_t { kOwn, kOurs, kNone };

/// A line of Linux's account of this process.
double megabytes(const std::string& key) {
  std::ifstream status("/proc/self/status");
  double kibibytes = 0;
  for (std::string word; status >> word;) {
    if (word == key) {
      status >> kibibytes;
    }
  }
  return kibibytes * 1024 / 1e6;
}

/// Two layers of LSTM with a tied table, on 4 x 256 tokens that follow Zipf's law.
void whole_step(benchmark::State& state, Head form) {
  torch::manual_seed(0);
  torch::nn::Embedding words(kClasses, kFeatures);
  torch::nn::LSTM trunk(torch::nn::LSTMOptions(kFeatures, kFeatures).num_layers(2).batch_first(true));
  torch::nn::Linear head(torch::nn::LinearOptions(kFeatures, kClasses).bias(false));
  torch::nn::init::normal_(head->weight, 0, 0.02).requires_grad_(form != Head::kNone);
  words->weight = head->weight;
  sampled::LinearCrossEntropyLoss criterion(head);
  const std::vector trained = torch::nn::ModuleList(trunk, head)->parameters();
  torch::optim::AdamW optimizer(trained, 6e-4);
  const Tensor text = torch::arange(1.0, kClasses + 1).reciprocal().multinomial(1 << 17, true);

  int64_t steps = 0;
  const auto step = [&] {
    const Tensor tokens = text.narrow(0, steps++ * 4 * 257, int64_t{4} * 257).view({4, 257});
    const Tensor target = tokens.slice(1, 1).flatten();
    const Tensor hidden = std::get<0>(trunk(words(tokens.slice(1, 0, -1)).requires_grad_())).flatten(0, 1);
    (form == Head::kOwn    ? torch::nn::functional::cross_entropy(head(hidden), target)
     : form == Head::kOurs ? criterion(hidden, target)
                           : hidden.mean())
        .backward();
    torch::nn::utils::clip_grad_norm_(trained, 1);
    optimizer.step();
    optimizer.zero_grad();
  };

  sampled::release_scratch();
  malloc_trim(0);
  std::ofstream("/proc/self/clear_refs") << 5;
  const double before = megabytes("VmRSS:");
  while (steps < 3) {
    step();
  }
  state.counters["megabytes"] = megabytes("VmHWM:") - before;
  state.counters["table_megabytes"] = static_cast<double>(head->weight.nbytes()) / 1e6;
  for ([[maybe_unused]] auto iteration : state) {
    step();
  }
}

}  // namespace

// NOLINTBEGIN(bugprone-throwing-static-initialization)
BENCHMARK_CAPTURE(whole_step, own_head, Head::kOwn)->Iterations(4)->Unit(benchmark::kMillisecond);
BENCHMARK_CAPTURE(whole_step, ours, Head::kOurs)->Iterations(24)->Unit(benchmark::kMillisecond);
BENCHMARK_CAPTURE(whole_step, no_head, Head::kNone)->Iterations(24)->Unit(benchmark::kMillisecond);
// NOLINTEND(bugprone-throwing-static-initialization)
