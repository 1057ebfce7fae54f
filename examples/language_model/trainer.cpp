#include "trainer.h"

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Parallel.h>
#include <torch/serialize/archive.h>

#include <chrono>
#include <cmath>
#include <cstdio>

#include "check_zip.h"
#include "corpus.h"
#include "model.h"
#include "word2vec/text/output.h"

namespace language_model {
namespace {

using torch::Tensor;
using torch::serialize::InputArchive;
using torch::serialize::OutputArchive;

constexpr double kDefaultLr = 0.05;
// The race against the full softmax ends after so many steps, or sooner once that has formed so many scores.
constexpr int64_t kRaceSteps = 100;
constexpr int64_t kRaceScores = 600'000'000;
constexpr auto kDiverged = "training diverged, and this epoch is not saved. Lower --lr, or raise --samples.";

double now() {
  return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

InputArchive open_checkpoint(const std::string& path) {
  InputArchive archive;
  c10::IValue flags;
  try {
    check_zip(path);
    archive.load_from(path);
    archive.read("flags", flags);
  } catch (const c10::Error&) {
    throw std::runtime_error("cannot resume from " + path + ": it is not a file that --save wrote.");
  } catch (const std::runtime_error& error) {
    throw std::runtime_error(std::string("cannot resume: ") + error.what());
  }
  return archive;
}

c10::IValue read_value(InputArchive& archive, const char* key) {
  c10::IValue value;
  archive.read(key, value);
  return value;
}

Tensor as_tensor(const std::vector<int32_t>& ids) {
  return torch::from_blob(const_cast<int32_t*>(ids.data()), {std::ssize(ids)}, torch::kInt);
}

class Trainer {
 public:
  Trainer(const Settings& settings, const Corpus& corpus)
      : settings_(settings),
        corpus_(corpus),
        // A class that the text lacks, such as that of unknown words, must still be possible.
        counts_(as_tensor(corpus.train()).bincount({}, std::ssize(corpus.words())).clamp_min(1)),
        train_(as_tensor(corpus.train()).unfold(0, settings.context + 1, 1)),
        valid_(as_tensor(corpus.valid()).unfold(0, settings.context + 1, 1)),
        model_(settings, make_sampler(settings, as_tensor(corpus.train()), counts_)),
        optimizer_(model_.parameters(), settings.lr.value_or(kDefaultLr)) {}

  void resume(InputArchive& archive) {
    InputArchive model;
    InputArchive optimizer;
    archive.read("model", model);
    archive.read("optimizer", optimizer);
    model_.load(model);
    optimizer_.load(optimizer);
    auto& options = optimizer_.param_groups()[0].options();
    options.set_lr(settings_.lr.value_or(options.get_lr()));
    epoch_ = read_value(archive, "epoch").toInt();
    std::printf("Resuming after epoch %ld with --lr %g, at a perplexity of %.1f\n", epoch_, options.get_lr(),
                perplexity());
  }

  void train_epoch() {
    // Seeding each epoch makes a resumed run the same as one that never stopped.
    torch::manual_seed(settings_.seed * 1'000'003 + ++epoch_);
    const Tensor order = torch::randperm(train_.size(0)).slice(0, 0, settings_.epoch_words);
    // In eval() the layer gives the exact cross-entropy, with gradients.
    model_.train(settings_.loss != "full");
    const double start = now();
    double shown = start;
    double scored = 0;
    const auto* growing = settings_.min_ess == 0
                              ? nullptr
                              : dynamic_cast<sampled::ImportanceSampledLossImpl*>(model_.head.get());
    for (int64_t first = 0; first < order.size(0); first += settings_.batch) {
      const Tensor windows = train_.index_select(0, order.slice(0, first, first + settings_.batch));
      if (settings_.update_every > 1) {  // The layer updates its sampler, unless that is in eval().
        model_.head->sampler()->train(first / settings_.batch % settings_.update_every == 0);
      }
      const double loss = train_step(context_of(windows), windows.select(1, -1));
      if (model_.criterion) {
        scored += model_.criterion->share() * static_cast<double>(counts_.numel() * windows.size(0));
      } else if (growing != nullptr) {
        scored += growing->mean_samples() * static_cast<double>(windows.size(0));
      }
      if (now() > shown + 1) {
        shown = now();
        std::printf("  epoch %ld: %3ld%%, loss %.2f\n", epoch_, 100 * first / order.size(0), loss);
        std::fflush(stdout);
      }
    }
    seconds_ += now() - start;
    words_ += order.size(0);
    const double reached = perplexity();
    std::printf("Epoch %ld: %ld words in %.2f s so far, perplexity %.1f\n", epoch_, words_, seconds_,
                reached);
    if (scored > 0) {
      std::printf("  %.0f classes scored for an average word\n", scored / static_cast<double>(order.size(0)));
    }
    std::fflush(stdout);
    // A model whose loss on its own text is twice that of a blind guess does not come back.
    const Tensor trained = train_.index_select(0, order.slice(0, 0, 1024));
    if (!std::isfinite(reached) || !(exact_loss(trained) <= 2 * std::log(counts_.numel()))) {
      throw std::runtime_error(kDiverged);
    }
  }

  void save() const {
    OutputArchive archive;
    OutputArchive model(archive.compilation_unit());
    OutputArchive optimizer(archive.compilation_unit());
    model_.save(model);
    optimizer_.save(optimizer);
    c10::Dict<std::string, std::string> flags;
    for (const auto& [name, value] : settings_.kept_flags) {
      flags.insert(name, value);
    }
    archive.write("flags", flags);
    archive.write("bundled", c10::IValue(settings_.bundled));
    archive.write("words", c10::IValue(corpus_.words()));
    archive.write("epoch", c10::IValue(epoch_));
    archive.write("model", model);
    archive.write("optimizer", optimizer);
    sampled::text::replace_file(settings_.save, [&](std::ostream& file) { archive.save_to(file); });
  }

  void report() {
    const Tensor unigram =
        (counts_.to(torch::kDouble) / counts_.sum()).log().index_select(0, valid_.select(1, -1));
    std::printf("\nHeld-out perplexity: %.1f (unigram model: %.1f)\n", perplexity(),
                (-unigram.mean()).exp().item<double>());
    if (words_ > 0) {
      std::printf("Words per second: %.0f\n", static_cast<double>(words_) / seconds_);
    }
    report_effective_sample_size();
    std::printf("Instruction set: %s, %d threads\n\n", sampled::instruction_set().c_str(),
                at::get_num_threads());
    for (const std::string& prompt : settings_.prompts) {
      predict(prompt);
    }
  }

  /// One side of the race. `plain` trains by Linear and cross_entropy, and needs the default loss's model.
  void run_lap(bool plain) {
    at::Generator batches = at::detail::createCPUGenerator(settings_.seed);
    const int64_t rows = std::min(settings_.batch, train_.size(0));
    const int64_t steps = std::clamp<int64_t>(kRaceScores / (rows * counts_.numel()), 3, kRaceSteps);
    model_.train(settings_.loss != "full");
    const double start = now();
    for (int64_t step = 0; step < steps; ++step) {
      const Tensor windows =
          train_.index_select(0, torch::randint(train_.size(0), {rows}, batches, torch::kLong));
      const Tensor context = context_of(windows);
      const Tensor target = windows.select(1, -1).to(torch::kLong);
      descend(plain ? at::cross_entropy_loss(model_.criterion->linear(model_.forward(context)), target)
                    : model_.loss(context, target));
    }
    const double seconds = now() - start;
    std::printf("  %-24s %ld steps in %5.2f s, perplexity %.1f\n",
                plain ? "LibTorch's full softmax" : settings_.loss.c_str(), steps, seconds, perplexity());
    std::fflush(stdout);
  }

 private:
  static Tensor context_of(const Tensor& windows) { return windows.slice(1, 0, -1); }

  double train_step(const Tensor& context, const Tensor& target) {
    const Tensor loss = model_.loss(context, target);
    if (!std::isfinite(loss.item<double>())) {
      throw std::runtime_error(kDiverged);
    }
    descend(loss);
    return loss.item<double>();
  }

  void descend(const Tensor& loss) {
    optimizer_.zero_grad();
    loss.backward();
    optimizer_.step();
  }

  /// The mean cross-entropy over all classes.
  double exact_loss(const Tensor& windows) {
    const torch::NoGradGuard guard;
    model_.eval();
    double sum = 0;
    for (const Tensor& part : windows.split(8192)) {
      const Tensor loss = model_.loss(context_of(part), part.select(1, -1));
      sum += loss.item<double>() * static_cast<double>(part.size(0));
    }
    return sum / static_cast<double>(windows.size(0));
  }

  double perplexity() {
    if (measured_epoch_ != epoch_) {
      perplexity_ = std::exp(exact_loss(valid_));
      measured_epoch_ = epoch_;
    }
    return perplexity_;
  }

  void report_effective_sample_size() {
    if (model_.criterion || settings_.loss == "full" || settings_.loss == "negative-sampling") {
      return;
    }
    const Tensor windows = valid_.slice(0, 0, 2048);
    const int64_t samples = settings_.samples.value_or(256);
    const sampled::Candidates drawn = model_.head->sampler()(
        windows.select(1, -1), samples,
        sampled::SamplingOptions().groups(windows.size(0)).context(context_of(windows)));
    const auto [ess, log_z] =
        sampled::sample_diagnostics(model_.forward(context_of(windows)), model_.head->weight(),
                                    model_.head->bias(), drawn.samples, drawn.sample_log_q);
    std::printf("Effective sample size: %.1f of %ld on average\n", ess.mean().item<double>(), samples);
  }

  void predict(const std::string& prompt) {
    std::vector<int32_t> ids(settings_.context, corpus_.id_of(sampled::text::kLineEnd));
    for (const std::string& token : sampled::text::tokenize(prompt, settings_.read)) {
      ids.push_back(corpus_.id_of(token));
    }
    const Tensor context = as_tensor(ids).slice(0, -settings_.context).unsqueeze(0);
    const auto [log_probs, classes] = model_.likeliest(context, std::min<int64_t>(5, counts_.numel()));
    std::printf("%s ...", prompt.c_str());
    for (int64_t i = 0; i < classes.numel(); ++i) {
      std::printf("  %s (%.0f%%)", corpus_.words()[classes[0][i].item<int64_t>()].c_str(),
                  100 * log_probs[0][i].exp().item<double>());
    }
    std::printf("\n");
  }

  const Settings& settings_;
  const Corpus& corpus_;
  Tensor counts_;
  Tensor train_;  // A row for each word: its context, then itself.
  Tensor valid_;
  Model model_;
  sampled::optim::LazyAdagrad optimizer_;
  int64_t epoch_ = 0;
  int64_t words_ = 0;
  double seconds_ = 0;
  int64_t measured_epoch_ = -1;
  double perplexity_ = 0;
};

void train(const Settings& settings, const Corpus& corpus, std::optional<InputArchive>& checkpoint) {
  torch::manual_seed(settings.seed);
  Trainer trainer(settings, corpus);
  if (checkpoint.has_value()) {
    trainer.resume(*checkpoint);
  }
  for (int64_t epoch = 0; epoch < settings.epochs; ++epoch) {
    trainer.train_epoch();
    if (!settings.save.empty()) {
      trainer.save();
    }
  }
  trainer.report();
}

/// Shows the loss beside LibTorch's full softmax, in speed and in quality.
void race(const Settings& settings, const Corpus& corpus) {
  std::printf("\nTraining two new models on the same batches, to compare the losses:\n");
  torch::manual_seed(settings.seed);
  Trainer(settings, corpus).run_lap(/*plain=*/false);
  Settings plain = settings;
  plain.loss = kLinearCrossEntropy;
  plain.sampler = "unigram";
  torch::manual_seed(settings.seed);
  Trainer(plain, corpus).run_lap(/*plain=*/true);
}

void run_or_throw(const Settings& settings) {
  if (settings.threads > 0) {
    at::set_num_threads(settings.threads);
  }
  std::optional<InputArchive> checkpoint;
  std::vector<std::string> words;
  if (!settings.resume.empty()) {
    words = read_value(checkpoint.emplace(open_checkpoint(settings.resume)), "words")
                .to<std::vector<std::string>>();
    if (settings.bundled && !read_value(*checkpoint, "bundled").toBool()) {
      throw std::runtime_error(settings.resume + " was trained on your own text. Give its files again.");
    }
  }
  const Corpus corpus(settings, words);
  std::printf("%zu words to train on, %zu held out, %zu classes; loss: %s\n", corpus.train().size(),
              corpus.valid().size(), corpus.words().size(), settings.loss.c_str());

  train(settings, corpus, checkpoint);
  if (settings.compare && settings.epochs > 0) {
    race(settings, corpus);
  }
}

}  // namespace

std::map<std::string, std::string> saved_flags(const std::string& path) {
  InputArchive archive = open_checkpoint(path);
  const c10::impl::GenericDict saved = read_value(archive, "flags").toGenericDict();
  std::map<std::string, std::string> flags;
  for (const auto& flag : saved) {
    flags[flag.key().toStringRef()] = flag.value().toStringRef();
  }
  return flags;
}

void run(const Settings& settings) {
  try {
    run_or_throw(settings);
  } catch (const c10::Error& error) {
    throw std::runtime_error(error.what_without_backtrace());
  }
}

}  // namespace language_model
