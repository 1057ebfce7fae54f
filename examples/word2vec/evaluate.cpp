#include "word2vec/evaluate.h"

#include <ATen/core/Tensor.h>
#include <ATen/ops/from_blob.h>

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <numeric>

#include "text/tokens.h"

namespace word2vec {
namespace {

namespace text = sampled::text;
using Fields = std::vector<std::string>;

constexpr int32_t kNeighbours = 10;
constexpr int32_t kAnalogyWords = 30'000;
constexpr int64_t kAnalogyBatch = 256;

// Ranks less their mean. Equal values share the mean of their ranks.
std::vector<double> centred_ranks(std::vector<double> values) {
  std::vector<double> sorted = values;
  std::ranges::sort(sorted);
  for (double& value : values) {
    const auto [first, last] = std::ranges::equal_range(sorted, value);
    value = static_cast<double>((first - sorted.begin()) - (sorted.end() - last)) / 2;
  }
  return values;
}

template <typename Range>
double dot(const Range& a, const Range& b) {
  return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
}

}  // namespace

Evaluator::Evaluator(Vectors vectors) : unit_(std::move(vectors)) {
  const at::Tensor table = at::from_blob(unit_.values.data(), {unit_.vocabulary.size(), unit_.dim});
  table.div_(table.norm(2, {1}, true).clamp_min(1e-30));
  for (int32_t id = 0; id < unit_.vocabulary.size(); ++id) {
    by_folded_word_.try_emplace(text::fold(unit_.vocabulary.words()[id]), id);
  }
}

int32_t Evaluator::find(const std::string& word) const {
  std::string folded = text::fold(word);
  for (std::size_t at = 0;
       !by_folded_word_.contains(folded) && (at = folded.find("’")) != std::string::npos;) {
    folded.replace(at, std::size("’") - 1, 1, '\'');  // As the tokenizer writes it.
  }
  const auto found = by_folded_word_.find(folded);
  return found == by_folded_word_.end() ? text::Vocabulary::kMissing : found->second;
}

double Evaluator::similarity(int32_t a, int32_t b) const {
  return dot(unit_.row(a), unit_.row(b));
}

bool Evaluator::print_neighbours(const std::string& word) const {
  int32_t id = unit_.vocabulary.find(word);
  if (id == text::Vocabulary::kMissing) {
    const std::vector<std::string> tokens = text::tokenize(word, {.keep_punctuation = true});
    id = tokens.size() == 1 ? unit_.vocabulary.find(tokens[0]) : id;
  }
  id = id == text::Vocabulary::kMissing ? find(word) : id;
  if (id == text::Vocabulary::kMissing) {
    std::fprintf(stderr, "word2vec: \"%s\" is not in the vocabulary.\n", word.c_str());
    return false;
  }
  std::vector<std::pair<double, int32_t>> others;
  for (int32_t other = 0; other < unit_.vocabulary.size(); ++other) {
    if (other != id) {
      others.emplace_back(similarity(id, other), other);
    }
  }
  const auto shown = others.begin() + std::min<int64_t>(kNeighbours, std::ssize(others));
  std::ranges::partial_sort(others, shown, std::greater<>());
  std::printf("%s:", unit_.vocabulary.words()[id].c_str());
  for (auto it = others.begin(); it != shown; ++it) {
    std::printf("%s %s %.2f", it == others.begin() ? "" : ",", unit_.vocabulary.words()[it->second].c_str(),
                it->first);
  }
  std::printf("\n");
  return true;
}

void Evaluator::print_analogy_accuracy(const Questions& questions) const {
  const int32_t words = std::min(kAnalogyWords, unit_.vocabulary.size());
  std::vector<int64_t> ids;
  for (const Fields& fields : questions.words) {
    const std::array<int32_t, 4> line{find(fields[0]), find(fields[1]), find(fields[2]), find(fields[3])};
    if (std::ranges::all_of(line, [&](int32_t id) { return id >= 0 && id < words; })) {
      ids.insert(ids.end(), line.begin(), line.end());
    }
  }
  const int64_t asked = std::ssize(ids) / 4;
  if (asked == 0) {
    std::printf("%s: no analogy has all its words in the vocabulary\n", questions.path.c_str());
    return;
  }
  const at::Tensor table = at::from_blob(const_cast<float*>(unit_.values.data()), {words, unit_.dim});
  std::vector<int64_t> spellings(words);
  std::transform(unit_.vocabulary.words().begin(), unit_.vocabulary.words().begin() + words,
                 spellings.begin(), [&](const std::string& word) { return find(word); });
  const at::Tensor stands_for = at::from_blob(spellings.data(), {words}, at::kLong);
  int64_t right = 0;
  for (const at::Tensor& batch : at::from_blob(ids.data(), {asked, 4}, at::kLong).split(kAnalogyBatch)) {
    const auto word = [&](int64_t i) { return table.index_select(0, batch.select(1, i)); };
    const at::Tensor scores = word(1).sub_(word(0)).add_(word(2)).mm(table.t());
    for (int64_t given = 0; given < 3; ++given) {
      scores.masked_fill_(stands_for.eq(batch.narrow(1, given, 1)), -INFINITY);
    }
    right += stands_for.index_select(0, scores.argmax(1)).eq(batch.select(1, 3)).sum().item<int64_t>();
  }
  std::printf("%s: accuracy %.2f%% on %s of %zu analogies\n", questions.path.c_str(),
              100 * static_cast<double>(right) / static_cast<double>(asked), std::to_string(asked).c_str(),
              questions.words.size());
}

void Evaluator::print_pair_correlation(const Questions& questions) const {
  std::vector<double> ratings;
  std::vector<double> similarities;
  for (std::size_t line = 0; line < questions.words.size(); ++line) {
    const int32_t a = find(questions.words[line][0]);
    const int32_t b = find(questions.words[line][1]);
    if (a >= 0 && b >= 0) {
      ratings.push_back(questions.ratings[line]);
      similarities.push_back(similarity(a, b));
    }
  }
  if (ratings.size() < 2) {
    std::printf("%s: fewer than two pairs have both words in the vocabulary\n", questions.path.c_str());
    return;
  }
  const std::vector<double> x = centred_ranks(ratings);
  const std::vector<double> y = centred_ranks(similarities);
  std::printf("%s: Spearman correlation %.4f on %zu of %zu pairs\n", questions.path.c_str(),
              dot(x, y) / std::sqrt(dot(x, x) * dot(y, y)), x.size(), questions.words.size());
}

}  // namespace word2vec
