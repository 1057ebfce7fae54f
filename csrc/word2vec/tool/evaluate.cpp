#include "word2vec/tool/evaluate.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdio>
#include <numeric>
#include <set>

#include "word2vec/text/tokens.h"

namespace word2vec {
namespace {

namespace text = sampled::text;
using Fields = std::vector<std::string>;

constexpr int32_t kNeighbours = 10;
constexpr int32_t kAnalogyWords = 30'000;
constexpr int32_t kCandidates = 32;  // Possible answers that are scored side by side.

using Analogy = std::array<int32_t, 4>;
using Cosines = std::array<float, kCandidates>;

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

// For each analogy, the word nearest to b - a + c that does not stand for one of the three. Analogies share
// most of their words, so each word's cosines are computed once.
std::vector<int32_t> solve(const std::vector<Analogy>& analogies, const Vectors& unit,
                           const std::vector<int32_t>& stands_for) {
  const auto words = static_cast<int32_t>(stands_for.size());
  std::set<int32_t> given;
  for (const Analogy& analogy : analogies) {
    given.insert(analogy.begin(), analogy.end() - 1);
  }
  std::vector<int32_t> answers(analogies.size(), text::Vocabulary::kMissing);
  std::vector<float> best(analogies.size(), -INFINITY);
  std::vector<Cosines> columns(unit.dim);
  std::vector<Cosines> cosines(words);
  for (int32_t first = 0; first < words; first += kCandidates) {
    const int32_t count = std::min(kCandidates, words - first);
    for (int64_t i = 0; i < count * unit.dim; ++i) {
      columns[i % unit.dim][i / unit.dim] = unit.values[first * unit.dim + i];
    }
    for (const int32_t word : given) {
      Cosines sums{};
      for (int64_t d = 0; const float value : unit.row(word)) {
        std::ranges::transform(sums, columns[d++], sums.begin(),
                               [&](float sum, float x) { return sum + value * x; });
      }
      cosines[word] = sums;
    }
    for (std::size_t question = 0; question < analogies.size(); ++question) {
      const auto [a, b, c, d] = analogies[question];
      for (int32_t i = 0; i < count; ++i) {
        const float score = cosines[b][i] - cosines[a][i] + cosines[c][i];
        if (const int32_t word = stands_for[first + i];
            score > best[question] && word != a && word != b && word != c) {
          best[question] = score;
          answers[question] = word;
        }
      }
    }
  }
  return answers;
}

}  // namespace

Evaluator::Evaluator(Vectors vectors) : unit_(std::move(vectors)) {
  for (int32_t id = 0; id < unit_.vocabulary.size(); ++id) {
    const std::span<float> row = std::span(unit_.values).subspan(id * unit_.dim, unit_.dim);
    const double norm = std::max(std::sqrt(dot(row, row)), 1e-30);
    std::ranges::transform(row, row.begin(), [&](float value) { return static_cast<float>(value / norm); });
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
  std::vector<Analogy> analogies;
  for (const Fields& fields : questions.words) {
    const Analogy line{find(fields[0]), find(fields[1]), find(fields[2]), find(fields[3])};
    if (std::ranges::all_of(line, [&](int32_t id) { return id >= 0 && id < words; })) {
      analogies.push_back(line);
    }
  }
  const int64_t asked = std::ssize(analogies);
  if (asked == 0) {
    std::printf("%s: no analogy has all its words in the vocabulary\n", questions.path.c_str());
    return;
  }
  std::vector<int32_t> stands_for(words);
  std::ranges::transform(std::span(unit_.vocabulary.words()).first(words), stands_for.begin(),
                         [&](const std::string& word) { return find(word); });
  const std::vector<int32_t> answers = solve(analogies, unit_, stands_for);
  int64_t right = 0;
  for (int64_t question = 0; question < asked; ++question) {
    right += answers[question] == analogies[question][3] ? 1 : 0;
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
