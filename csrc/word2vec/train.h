#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <random>
#include <stdexcept>
#include <string>
#include <vector>

#include "word2vec/corpus.h"
#include "word2vec/options.h"
#include "word2vec/progress.h"
#include "word2vec/table.h"
#include "word2vec/windows.h"

namespace word2vec {

/// Takes a report of progress, worded for a terminal or a log, or an empty text if none is due.
using Show = std::function<void(const std::string&)>;

struct Diverged : std::runtime_error {
  using std::runtime_error::runtime_error;
};

struct Loss {
  double sum = 0;
  double predictions = 0;  ///< One for each window in CBOW, and for each of its words in skip-gram.
};

/// Trains two tables in place, on threads of its own. It leaves LibTorch's threads alone.
class Trainer {
 public:
  /// `counts` and the tables have a row for each word that the corpus keeps. The corpus must outlive this.
  Trainer(const Corpus& corpus, const std::vector<std::int64_t>& counts, Table input, Table output,
          const TrainOptions& options, bool terminal);

  /// The next of options.iter passes. It calls `show` on this thread four times a second, and stops if that
  /// throws. Throws Diverged if training does.
  Loss run_epoch(const Show& show);

  /// From now on, keeps a copy of each row that changes. `undo` puts those back.
  void back_up() { backups_ = {Backup(input_), Backup(output_)}; }
  void undo() const;

  /// The words of all passes so far that were neither dropped nor thinned out.
  [[nodiscard]] std::int64_t words_used() const { return words_used_; }

 private:
  struct Epoch;

  void work(Epoch& epoch, sampled::RandomStream random);
  void record(Epoch& epoch, Loss loss);
  [[nodiscard]] double fraction_done(double chunks_of_epoch) const;

  const Corpus& corpus_;
  TrainOptions options_;
  Table input_;
  Table output_;
  WindowMaker window_maker_;
  Progress progress_;
  std::mt19937_64 random_;
  int epochs_done_ = 0;
  Loss recent_;
  std::vector<Backup> backups_;  // Of both tables, or none.
  std::atomic<std::int64_t> words_used_ = 0;
};

}  // namespace word2vec
