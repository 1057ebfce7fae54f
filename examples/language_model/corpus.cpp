#include "corpus.h"

#include <algorithm>
#include <stdexcept>

namespace language_model {
namespace {

using sampled::text::Vocabulary;

constexpr std::string_view kUnknown = "<unk>";
constexpr std::string_view kEndOfLine = "<eos>";

}  // namespace

Corpus::Corpus(const Settings& settings, const std::vector<std::string>& saved_words)
    : tokenize_(settings.read.tokenize) {
  // The first ids number every token. Only the training text's count, so that nothing is learned from the
  // rest.
  Vocabulary seen;
  const auto read = [&](const std::vector<std::string>& paths, std::vector<std::int32_t>& ids) {
    sampled::text::read_tokens(paths, settings.read, [&](std::string_view token) {
      ids.push_back(seen.add(token == sampled::text::kLineEnd ? kEndOfLine : token));
    });
  };
  read(settings.train, train_);
  if (settings.valid.empty()) {
    const auto split =
        train_.end() - std::min<int64_t>(std::ssize(train_) / 10, settings.valid_words.value_or(kValidWords));
    valid_.assign(split, train_.end());
    train_.erase(split, train_.end());
  } else {
    read(settings.valid, valid_);
    valid_.resize(std::min<int64_t>(std::ssize(valid_), settings.valid_words.value_or(INT64_MAX)));
  }
  if (std::min(std::ssize(train_), std::ssize(valid_)) <= settings.context) {
    throw std::runtime_error("the text is too short: it gives " + std::to_string(train_.size()) +
                             " words to train on and " + std::to_string(valid_.size()) +
                             " to hold out, and each part needs more than --context.");
  }

  for (const std::string& word : saved_words) {
    vocabulary_.add(word);
  }
  if (saved_words.empty()) {
    build_vocabulary(seen, settings);
  }
  std::vector<std::int32_t> classes(seen.size());
  std::ranges::transform(seen.words(), classes.begin(), [&](const std::string& word) { return id_of(word); });
  for (std::vector<std::int32_t>* ids : {&train_, &valid_}) {
    std::ranges::transform(*ids, ids->begin(), [&](std::int32_t id) { return classes[id]; });
  }
}

void Corpus::build_vocabulary(const Vocabulary& seen, const Settings& settings) {
  std::vector<int64_t> counts(seen.size());
  for (const std::int32_t id : train_) {
    ++counts[id];
  }
  Vocabulary frequent;
  for (std::int32_t id = 0; id < seen.size(); ++id) {
    frequent.add(seen.words()[id], seen.words()[id] == kUnknown ? 0 : counts[id]);
  }
  frequent.sort(settings.min_count);
  if (frequent.size() == 0) {
    throw std::runtime_error("no word occurs " + std::to_string(settings.min_count) +
                             " times or more. Lower --min-count, or give more text.");
  }
  int64_t unknown = std::ssize(train_);
  for (std::int32_t id = 0; id < std::min<int64_t>(frequent.size(), settings.max_classes - 1); ++id) {
    vocabulary_.add(frequent.words()[id], frequent.counts()[id]);
    unknown -= frequent.counts()[id];
  }
  vocabulary_.add(kUnknown, unknown);
  vocabulary_.sort();
}

std::int32_t Corpus::id_of(std::string_view token) const {
  std::int32_t id = vocabulary_.find(token == sampled::text::kLineEnd ? kEndOfLine : token);
  if (id == Vocabulary::kMissing && tokenize_ == sampled::text::Tokenize::kWords) {
    id = vocabulary_.find(sampled::text::fold(token));  // The checkpoints of version 0.1 hold folded words.
  }
  return id == Vocabulary::kMissing ? vocabulary_.find(kUnknown) : id;
}

}  // namespace language_model
