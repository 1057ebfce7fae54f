// Trains a word-level language model with a sampled loss. docs/language-model.md describes it.
#include <unistd.h>

#include <CLI/CLI.hpp>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <filesystem>
#include <iostream>

#include "read_flags.h"
#include "trainer.h"
#include "word2vec/text/output.h"

namespace language_model {
namespace {

constexpr auto kModelGroup = "Model (kept by --save)";
constexpr auto kTrainingGroup = "Training (kept by --save, unless given again)";

void add_flags(CLI::App& app, Settings& settings) {
  const auto at_least = [](int64_t least) { return CLI::Range(least, int64_t{INT32_MAX}).description(""); };
  app.add_option("files,--train", settings.train,
                 "Text files to train on (default: three novels by Jane Austen)");

  app.option_defaults()->group(kTrainingGroup);
  app.add_option("--valid", settings.valid,
                 "Text files to hold out (default: the last tenth of the training text)")
      ->transform([](const std::string& path) { return std::filesystem::absolute(path).string(); });
  app.add_option("--valid-words", settings.valid_words,
                 "The most words to hold out (default: all of --valid, or else 40,000)")
      ->check(at_least(1));
  sampled::text::add_read_flags(app, settings.read);

  app.option_defaults()->group(kModelGroup)->always_capture_default();
  app.get_option("--tokenize")->group(kModelGroup);
  app.add_option("--min-count", settings.min_count, "Rarer words share one class")->check(at_least(1));
  app.add_option("--max-classes", settings.max_classes, "The most classes")->check(at_least(2));
  app.add_option("--loss", settings.loss, "With --sampler or --group-size, the default is sampled-softmax")
      ->check(CLI::IsMember(
          {kLinearCrossEntropy, "sampled-softmax", "importance", "nce", "negative-sampling", "full"}));
  app.add_option("--sampler", settings.sampler)
      ->check(CLI::IsMember({"unigram", "bigram", "trigram", "adaptive", "adaptive-bigram"}));
  app.add_option("--context", settings.context, "Words that a prediction sees")->check(CLI::Range(1, 1024));
  app.add_option("--embedding", settings.embedding, "Size of a word's vector")->check(CLI::Range(1, 8192));
  app.add_option("--hidden", settings.hidden, "Size of the hidden layer")->check(CLI::Range(1, 8192));

  app.option_defaults()->group(kTrainingGroup)->always_capture_default(false);
  app.add_option("--samples", settings.samples, "Samples in a draw (default: the layer's)")
      ->check(at_least(1));
  app.add_option("--group-size", settings.group_size,
                 "Rows that share a draw; 0 is the batch (default: the layer's)")
      ->check(at_least(0));
  app.add_option("--min-ess", settings.min_ess,
                 "For --loss importance; 0 fixes the samples (default: the layer's)")
      ->check(CLI::NonNegativeNumber);
  app.add_option("--update-every", settings.update_every, "Steps between two updates of an adaptive sampler")
      ->check(at_least(1))
      ->capture_default_str();
  app.add_option("--epoch-words", settings.epoch_words, "Cut each pass short after this many words")
      ->check(at_least(1));
  app.add_option("--batch", settings.batch, "Words in a step")->check(at_least(1))->capture_default_str();
  app.add_option("--lr", settings.lr, "Adagrad's learning rate (default: 0.05)")->check(CLI::PositiveNumber);
  app.add_option("--seed", settings.seed)->check(at_least(0))->capture_default_str();

  app.option_defaults()->group("This run");
  app.add_option("--epochs", settings.epochs, "Passes over the text")
      ->check(at_least(0))
      ->capture_default_str();
  app.add_option("--threads", settings.threads, "Threads (default: LibTorch's)")->check(CLI::Range(1, 1024));
  app.add_option("--save", settings.save, "Write a checkpoint here after each epoch");
  app.add_option("--resume", settings.resume, "Go on from this checkpoint; give the same text again");
  app.add_option("--prompt", settings.prompts, "Words to predict the next of; may be repeated")
      ->allow_extra_args(false);
  app.add_flag("!--no-compare", settings.compare, "Do not race LibTorch's full softmax afterwards");
}

/// Takes the flags that were not given from the checkpoint, and refuses those that cannot change.
void resume_flags(CLI::App& app, Settings& settings) {
  const std::map<std::string, std::string> flags = saved_flags(settings.resume);
  for (const auto& [name, saved] : flags) {
    CLI::Option* option = app.get_option(name);
    if (option->empty()) {
      std::istringstream values(saved);
      for (std::string value; std::getline(values, value);) {
        option->add_result(value);
      }
      option->run_callback();
    } else if (option->get_group() == kModelGroup && option->as<std::string>() != saved) {
      throw std::runtime_error((std::ostringstream() << settings.resume << " was trained with " << name << " "
                                                     << saved << ". Leave that flag out to resume.")
                                   .str());
    }
  }
  const auto before = flags.find("--valid-words");
  if (settings.valid.empty() &&
      settings.valid_words > (before == flags.end() ? kValidWords : std::stoll(before->second))) {
    throw std::runtime_error("a larger --valid-words would hold out words that " + settings.resume +
                             " was trained on. Leave that flag out, or give --valid.");
  }
}

std::map<std::string, std::string> flags_to_keep(const CLI::App& app) {
  std::map<std::string, std::string> flags;
  for (const CLI::Option* option : app.get_options()) {
    if (option->get_group() == kModelGroup) {
      flags[option->get_name()] = option->as<std::string>();
    } else if (option->get_group() == kTrainingGroup) {
      for (const std::string& value : option->results()) {
        flags[option->get_name()] += value + '\n';
      }
    }
  }
  return flags;
}

int parse_and_run(int argc, char** argv) {
  CLI::App app("Trains a feed-forward language model with a sampled loss.");
  Settings settings;
  add_flags(app, settings);
  CLI11_PARSE(app, argc, argv);
  if (settings.train.empty()) {
    settings.train = {SAMPLED_BUNDLED_TEXT};
    settings.bundled = true;
  }
  if (!settings.resume.empty()) {
    resume_flags(app, settings);
  } else if (app.count("--loss") == 0 && app.count("--sampler") + app.count("--group-size") > 0) {
    app.get_option("--loss")->default_val("sampled-softmax");
  }
  settings.kept_flags = flags_to_keep(app);
  if (settings.loss == "negative-sampling" && settings.sampler != "unigram") {
    throw std::runtime_error(
        "--loss negative-sampling needs --sampler unigram, because the sampler is part of its model.");
  }
  if (settings.loss == kLinearCrossEntropy &&
      (settings.sampler != "unigram" || settings.group_size.has_value())) {
    throw std::runtime_error(
        "--loss linear-cross-entropy takes no --sampler or --group-size: it draws for itself.");
  }
  if (settings.update_every > 1 && !settings.sampler.starts_with("adaptive")) {
    throw std::runtime_error("--update-every needs an adaptive --sampler, since the others do not learn.");
  }
  if (!settings.save.empty()) {
    std::vector<std::string> texts = settings.train;
    texts.insert(texts.end(), settings.valid.begin(), settings.valid.end());
    sampled::text::check_writable(settings.save, texts);
  }
  run(settings);
  if (std::fflush(stdout) != 0 || std::ferror(stdout) != 0) {
    throw std::runtime_error("the results cannot be written to the standard output.");
  }
  return 0;
}

/// An idle thread of OpenMP spins for milliseconds before it sleeps. On a busy machine that keeps the thread
/// it waits for off the core. A short spin still bridges the gaps within a step. OpenMP reads the setting as
/// it loads, so the program starts itself again, and goes on as it is if that fails.
void shorten_spinning(char** argv) {
  if (std::getenv("OMP_WAIT_POLICY") != nullptr || std::getenv("GOMP_SPINCOUNT") != nullptr) {
    return;
  }
  std::error_code error;
  const std::filesystem::path self = std::filesystem::read_symlink("/proc/self/exe", error);
  if (!error && setenv("GOMP_SPINCOUNT", "1000", 1) == 0) {
    execv(self.c_str(), argv);
  }
}

}  // namespace
}  // namespace language_model

int main(int argc, char** argv) {
  std::signal(SIGXFSZ, SIG_IGN);  // A limit on the size of files then fails a write, as a full disk does.
  try {
    language_model::shorten_spinning(argv);
    return language_model::parse_and_run(argc, argv);
  } catch (const std::exception& error) {
    std::cerr << "language_model: " << error.what() << '\n';
    return 1;
  }
}
