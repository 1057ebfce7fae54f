#include "word2vec/train.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Parallel.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/tensor.h>
#include <c10/util/ScopeExit.h>
#include <sampled/sampling.h>
#include <sampled/sgd.h>

#include <algorithm>
#include <atomic>
#include <cmath>
#include <future>
#include <mutex>
#include <numbers>
#include <numeric>
#include <optional>

#include "word2vec/progress.h"
#include "word2vec/windows.h"

namespace word2vec {
namespace {

// Zeros, in rows of whole cache lines. The extra columns are zero in both tables, so they get no gradient.
at::Tensor make_table(int64_t words, int64_t size) {
  at::Tensor table = at::empty({words, (size + 15) / 16 * 16}, at::kFloat);
  // Rows are visited at random, and on small pages most visits would miss the TLB.
  c10::Dispatcher::singleton()
      .findSchemaOrThrow("sampled::_prefer_huge_pages", "")
      .typed<void(const at::Tensor&)>()
      .call(table);
  return table.zero_();
}

// Hands the chunks of every epoch to the threads, and collects their losses. The order is random, so that the
// topics at the end of the text weigh no more than the rest.
class Schedule {
 public:
  struct Job {
    int64_t chunk;
    double fraction_done;
  };

  Schedule(int64_t chunks, int epochs, uint64_t seed)
      : order_(chunks), total_(chunks * epochs), random_(seed) {
    std::iota(order_.begin(), order_.end(), 0);
  }

  std::optional<Job> next() {
    const std::scoped_lock lock(mutex_);
    if (stopped_ || started_ == total_) {
      return std::nullopt;
    }
    const int64_t position = started_ % std::ssize(order_);
    if (position == 0) {
      std::ranges::shuffle(order_, random_);
    }
    return Job{.chunk = order_[position], .fraction_done = fraction(started_++)};
  }

  void stop() { stopped_ = true; }

  void record(double loss, int64_t predictions) {
    constexpr double kDecay = 0.99;
    const std::scoped_lock lock(mutex_);
    loss_ = kDecay * loss_ + loss;
    predictions_ = kDecay * predictions_ + static_cast<double>(predictions);
  }

  /// The recent loss per prediction; NaN before the first.
  double loss() {
    const std::scoped_lock lock(mutex_);
    return loss_ / predictions_;
  }

  [[nodiscard]] double fraction_done() const { return fraction(started_); }

 private:
  [[nodiscard]] double fraction(int64_t jobs) const {
    return static_cast<double>(jobs) / static_cast<double>(total_);
  }

  std::mutex mutex_;
  std::vector<int64_t> order_;
  int64_t total_;
  std::mt19937_64 random_;
  std::atomic<int64_t> started_ = 0;
  std::atomic<bool> stopped_ = false;
  double loss_ = 0;
  double predictions_ = 0;
};

class Trainer {
 public:
  Trainer(const Corpus& corpus, const TrainOptions& options)
      : corpus_(corpus),
        options_(options),
        random_(options.seed),
        schedule_(corpus.num_chunks(), options.iter, random_()),
        window_maker_(corpus.counts(), options.sample, options.window),
        input_(make_table(std::ssize(corpus.counts()), options.size)),
        output_(make_table(std::ssize(corpus.counts()), options.size)) {
    std::tie(alias_, log_probs_) = sampled::alias_table(at::tensor(corpus.counts()));
    const double bound = 0.5 / static_cast<double>(options.size);
    input_.narrow(1, 0, options.size).uniform_(-bound, bound, at::detail::createCPUGenerator(random_()));
  }

  at::Tensor run(bool terminal, const Show& show) {
    Progress progress(static_cast<double>(corpus_.num_words()) * options_.iter, terminal);
    std::vector<std::future<void>> workers;
    workers.reserve(options_.threads);
    // On an exception, the futures wait for their workers.
    const auto stop = c10::make_scope_exit([this] { schedule_.stop(); });
    for (int i = 0; i < options_.threads; ++i) {
      workers.push_back(std::async(std::launch::async, [this, seed = random_()] {
        try {
          work(seed);
        } catch (...) {
          schedule_.stop();
          throw;
        }
      }));
    }
    for (std::future<void>& worker : workers) {
      while (worker.wait_for(std::chrono::milliseconds(250)) == std::future_status::timeout) {
        show(progress.update(schedule_.fraction_done(), schedule_.loss()));
      }
      worker.get();
    }
    if (std::isnan(schedule_.loss())) {
      throw std::runtime_error(
          "nothing was trained, because no sentence or line kept two words. Give longer ones, or try a "
          "sample of 0 and a lower minimum count.");
    }
    show(progress.finish(schedule_.loss()));
    output_.reset();
    return input_.narrow(1, 0, options_.size).contiguous();
  }

 private:
  void work(uint64_t seed) {
    std::mt19937_64 random(seed);
    auto sampling = sampled::SamplingOptions().generator(at::detail::createCPUGenerator(random()));
    const auto step = sampled::NegativeSamplingSgdFuncOptions().cbow(options_.cbow).remove_hits(true);
    const double hopeless_loss =
        10 * (1 + options_.negative) * std::numbers::ln2;  // Ten times that at the start.
    Windows windows;
    while (const std::optional<Schedule::Job> job = schedule_.next()) {
      window_maker_.fill(corpus_.read_chunk(job->chunk), random, windows);
      const int64_t rows = std::ssize(windows.target);
      if (rows == 0) {
        continue;
      }
      const at::Tensor target = at::from_blob(windows.target.data(), {rows}, at::kLong);
      const at::Tensor context =
          at::from_blob(windows.context.data(), {rows, int64_t{2} * options_.window}, at::kLong);
      const at::Tensor samples =
          sampled::sample_unigram(target, alias_, log_probs_, options_.negative, sampling.groups(rows))
              .samples;
      const double lr = options_.alpha * (1 - job->fraction_done);
      const double loss =
          sampled::negative_sampling_sgd_(input_, output_, context, target, samples, lr, step).item<double>();
      schedule_.record(loss, options_.cbow ? rows : windows.num_pairs);
      if (const double recent = schedule_.loss(); std::isnan(recent) || recent > hopeless_loss) {
        throw std::runtime_error("training diverged. Lower the learning rate, alpha.");
      }
    }
  }

  const Corpus& corpus_;
  const TrainOptions& options_;
  std::mt19937_64 random_;
  Schedule schedule_;
  WindowMaker window_maker_;
  at::Tensor input_;
  at::Tensor output_;
  at::Tensor alias_;
  at::Tensor log_probs_;
};

}  // namespace

at::Tensor train(const Corpus& corpus, const TrainOptions& options, bool terminal, const Show& show) try {
  // Each worker prepares its own rows and runs the ops on one thread, so that none ever waits for another.
  const auto restore =
      c10::make_scope_exit([threads = at::get_num_threads()] { at::set_num_threads(threads); });
  at::set_num_threads(1);
  return Trainer(corpus, options).run(terminal, show);
} catch (const c10::Error& error) {
  throw std::runtime_error(error.what_without_backtrace());
}

}  // namespace word2vec
