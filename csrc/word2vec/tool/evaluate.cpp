#include "word2vec/tool/evaluate.h"

#include <ATen/core/Tensor.h>
#include <ATen/ops/_unique.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/searchsorted.h>
#include <ATen/ops/stack.h>
#include <ATen/ops/tensor.h>

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <unordered_map>

namespace word2vec {
namespace {

namespace text = sampled::text;

constexpr int64_t kNeighbours = 10;
constexpr int64_t kAnalogyWords = 30'000;
constexpr int64_t kAnalogiesAtOnce = 128;

class Evaluator {
 public:
  /// Gives the vectors the length 1, and keeps a view of them.
  explicit Evaluator(Vectors& vectors)
      : words_(vectors.words),
        unit_(at::from_blob(vectors.values.data(), {std::ssize(words_), vectors.dim})) {
    unit_.div_(unit_.norm(2, 1, /*keepdim=*/true).clamp_min(1e-30));
    for (int64_t id = 0; const std::string& word : words_) {
      stands_for_.push_back(by_folded_word_.try_emplace(text::fold(word), id++).first->second);
    }
  }

  /// Prefers the word as it is written.
  [[nodiscard]] bool print_neighbours(const std::string& word) const {
    auto found = std::ranges::find(words_, word);
    if (found == words_.end()) {
      const std::vector<std::string> tokens = text::tokenize(word, {.keep_punctuation = true});
      found = tokens.size() == 1 ? std::ranges::find(words_, tokens[0]) : found;
    }
    const int64_t id = found == words_.end() ? find(word) : found - words_.begin();
    if (id < 0) {
      std::fprintf(stderr, "word2vec: \"%s\" is not in the vocabulary.\n", word.c_str());
      return false;
    }
    const at::Tensor cosines = unit_.mv(unit_[id]);
    cosines[id].fill_(-2);
    const auto [values, ids] = cosines.topk(std::min(kNeighbours, unit_.size(0) - 1));
    std::printf("%s:", words_[id].c_str());
    for (int64_t i = 0; i < ids.size(0); ++i) {
      std::printf("%s %s %.2f", i == 0 ? "" : ",", words_[ids[i].item<int64_t>()].c_str(),
                  values[i].item<double>());
    }
    std::printf("\n");
    return true;
  }

  void print_analogy_accuracy(const Questions& questions) const {
    at::Tensor asked = ids_of(questions);
    asked = asked.index_select(0, asked.clamp(0, kAnalogyWords - 1).eq(asked).all(1).nonzero().flatten());
    if (asked.size(0) == 0) {
      std::printf("%s: no analogy has all its words in the vocabulary\n", questions.path.c_str());
      return;
    }
    double right = 0;
    for (const at::Tensor& some : asked.split(kAnalogiesAtOnce)) {
      right += count_right(some);
    }
    std::printf("%s: accuracy %.2f%% on %ld of %zu analogies\n", questions.path.c_str(),
                100 * right / static_cast<double>(asked.size(0)), asked.size(0), questions.words.size());
  }

  void print_pair_correlation(const Questions& questions) const {
    const at::Tensor ids = ids_of(questions);
    const at::Tensor known = ids.ge(0).all(1).nonzero().flatten();
    if (known.size(0) < 2) {
      std::printf("%s: fewer than two pairs have both words in the vocabulary\n", questions.path.c_str());
      return;
    }
    const auto vectors = [&](int word) { return unit_.index_select(0, ids.select(1, word).take(known)); };
    const at::Tensor cosines = vectors(0).to(at::kDouble).mul(vectors(1)).sum(1);
    const at::Tensor both = at::stack({at::tensor(questions.ratings).index_select(0, known), cosines});
    // Equal values share the mean of their ranks.
    const at::Tensor sorted = std::get<0>(both.sort());
    const at::Tensor ranks =
        at::searchsorted(sorted, both).add(at::searchsorted(sorted, both, false, /*right=*/true));
    std::printf("%s: Spearman correlation %.4f on %ld of %zu pairs\n", questions.path.c_str(),
                ranks.to(at::kDouble).corrcoef()[0][1].item<double>(), known.size(0), questions.words.size());
  }

 private:
  /// The most frequent spelling of the word, or -1.
  [[nodiscard]] int64_t find(const std::string& word) const {
    std::string folded = text::fold(word);
    for (std::size_t at = 0;
         !by_folded_word_.contains(folded) && (at = folded.find("’")) != std::string::npos;) {
      folded.replace(at, std::size("’") - 1, 1, '\'');  // As the tokenizer writes it.
    }
    return by_folded_word_.contains(folded) ? by_folded_word_.at(folded) : -1;
  }

  [[nodiscard]] at::Tensor ids_of(const Questions& questions) const {
    std::vector<int64_t> ids;
    for (const std::vector<std::string>& words : questions.words) {
      std::ranges::transform(words, std::back_inserter(ids),
                             [&](const std::string& word) { return find(word); });
    }
    return at::tensor(ids).view({std::ssize(questions.words), -1});
  }

  /// Counts the rows a b c d for which d is nearest to b - a + c, of the words that do not stand for one of
  /// the three. Neighbouring rows share most of their words, whose cosines are computed once.
  [[nodiscard]] int count_right(const at::Tensor& asked) const {
    const auto [given, places] = at::_unique(asked.slice(1, 0, 3), /*sorted=*/true, /*return_inverse=*/true);
    const at::Tensor cosines = unit_.index_select(0, given).mm(unit_.slice(0, 0, kAnalogyWords).t());
    int right = 0;
    for (int64_t row = 0; row < asked.size(0); ++row) {
      const at::Tensor place = places[row];
      const auto of = [&](int word) { return cosines[place[word]].const_data_ptr<float>(); };
      const float *a = of(0), *b = of(1), *c = of(2);
      const int64_t* words = asked[row].const_data_ptr<int64_t>();
      std::pair<float, int64_t> best(-INFINITY, -1);
      for (int64_t id = 0, end = cosines.size(1); id < end; ++id) {
        if (b[id] - a[id] + c[id] > best.first && std::count(words, words + 3, stands_for_[id]) == 0) {
          best = {b[id] - a[id] + c[id], stands_for_[id]};
        }
      }
      right += best.second == words[3] ? 1 : 0;
    }
    return right;
  }

  const std::vector<std::string>& words_;
  at::Tensor unit_;
  std::unordered_map<std::string, int64_t> by_folded_word_;
  std::vector<int64_t> stands_for_;
};

}  // namespace

bool evaluate(Vectors vectors, const std::vector<std::string>& words,
              const std::optional<Questions>& analogies, const std::optional<Questions>& pairs) {
  const Evaluator evaluator(vectors);
  const auto found =
      std::ranges::count_if(words, [&](const std::string& word) { return evaluator.print_neighbours(word); });
  if (analogies) {
    evaluator.print_analogy_accuracy(*analogies);
  }
  if (pairs) {
    evaluator.print_pair_correlation(*pairs);
  }
  return found == std::ssize(words);
}

}  // namespace word2vec
