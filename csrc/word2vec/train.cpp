#include "word2vec/train.h"

#include <c10/util/ScopeExit.h>

#include <algorithm>
#include <atomic>
#include <future>
#include <mutex>
#include <numbers>
#include <numeric>

#include "backends/cpu/sgd.h"

namespace word2vec {

/// What the threads share during one pass.
struct Trainer::Epoch {
  std::vector<std::int64_t> order;
  std::atomic<std::int64_t> started = 0;
  std::atomic<bool> stopped = false;
  std::mutex mutex;  // Guards `loss`, and the trainer's `recent_` and `backups_`.
  Loss loss;
};

Trainer::Trainer(const Corpus& corpus, const std::vector<std::int64_t>& counts, Table input, Table output,
                 const TrainOptions& options, bool terminal)
    : corpus_(corpus),
      options_(options),
      input_(std::move(input)),
      output_(std::move(output)),
      window_maker_(counts, options),
      progress_(static_cast<double>(corpus.num_words()) * options.iter, terminal),
      random_(options.seed) {}

Loss Trainer::run_epoch(const Show& show) {
  // The order is random, so that the topics at the end of the text weigh no more than the rest.
  Epoch epoch{.order = std::vector<std::int64_t>(corpus_.num_chunks())};
  std::iota(epoch.order.begin(), epoch.order.end(), 0);
  std::ranges::shuffle(epoch.order, random_);
  const sampled::RandomStream random(random_());
  const auto recent_loss = [&] {
    const std::scoped_lock lock(epoch.mutex);
    return recent_.sum / recent_.predictions;
  };

  std::vector<std::future<void>> workers(std::min<std::int64_t>(options_.threads, corpus_.num_chunks()));
  // On an exception, the futures wait for their workers.
  const auto stop = c10::make_scope_exit([&] { epoch.stopped = true; });
  for (std::future<void>& worker : workers) {
    worker = std::async(std::launch::async, [&] {
      try {
        work(epoch, random);
      } catch (...) {
        epoch.stopped = true;
        throw;
      }
    });
  }
  for (std::future<void>& worker : workers) {
    do {
      show(progress_.update(fraction_done(static_cast<double>(epoch.started)), recent_loss()));
    } while (worker.wait_for(std::chrono::milliseconds(250)) == std::future_status::timeout);
    worker.get();
  }
  if (++epochs_done_ == options_.iter && recent_.predictions > 0) {
    show(progress_.finish(recent_loss()));
  }
  return epoch.loss;
}

void Trainer::undo() const {
  for (const Backup& backup : backups_) {
    backup.restore();
  }
}

void Trainer::work(Epoch& epoch, sampled::RandomStream random) {
  Windows windows;
  for (std::int64_t job = 0; !epoch.stopped && (job = epoch.started++) < std::ssize(epoch.order);) {
    words_used_ += window_maker_.make(
        corpus_.read_chunk(epoch.order[job]), random.split(job), windows, [&](double share_of_chunk) {
          if (epoch.stopped) {
            return;
          }
          if (!backups_.empty()) {
            const std::scoped_lock lock(epoch.mutex);
            backups_[0].keep(std::span(windows.context).first(windows.rows * windows.width));
            backups_[1].keep(std::span(windows.target).first(windows.rows));
            backups_[1].keep(std::span(windows.samples).first(windows.rows * options_.negative));
          }
          const double lr = std::lerp(options_.alpha, options_.min_alpha,
                                      fraction_done(static_cast<double>(job) + share_of_chunk));
          const double loss = sampled::cpu::run_sgd({
              .input = {.data = input_.row(0).data(), .stride = input_.stride()},
              .output = {.data = output_.row(0).data(), .stride = output_.stride()},
              .dim = options_.size,
              .context = windows.context.data(),
              .target = windows.target.data(),
              .samples = windows.samples.data(),
              .grouping = {.rows = windows.rows, .groups = windows.rows},
              .context_size = windows.width,
              .num_samples = options_.negative,
              .lr = static_cast<float>(lr),
              .cbow = options_.cbow,
              .remove_hits = true,
              .tables_overlap = false,
          });
          record(epoch,
                 {.sum = loss,
                  .predictions = static_cast<double>(options_.cbow ? windows.rows : windows.num_pairs)});
        });
  }
}

void Trainer::record(Epoch& epoch, Loss loss) {
  constexpr double kDecay = 0.995;
  const std::scoped_lock lock(epoch.mutex);
  epoch.loss = {.sum = epoch.loss.sum + loss.sum, .predictions = epoch.loss.predictions + loss.predictions};
  recent_ = {.sum = kDecay * recent_.sum + loss.sum,
             .predictions = kDecay * recent_.predictions + loss.predictions};
  const double hopeless =
      10 * (1 + options_.negative) * std::numbers::ln2;  // Ten times the loss at the start.
  if (std::isnan(recent_.sum) || recent_.sum > hopeless * recent_.predictions) {
    throw Diverged("training diverged. Lower the learning rate, alpha.");
  }
}

double Trainer::fraction_done(double chunks_of_epoch) const {
  const auto chunks = static_cast<double>(corpus_.num_chunks());
  return (epochs_done_ + std::min(chunks_of_epoch / chunks, 1.0)) / options_.iter;
}

}  // namespace word2vec
