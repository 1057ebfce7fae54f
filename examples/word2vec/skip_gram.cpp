// Word2vec in a page: words get alike vectors by learning to predict the words around them.
//
//     skip_gram TEXT [WORD...]
#include <sampled/sampled.h>

#include <cctype>
#include <fstream>
#include <iostream>
#include <map>
#include <string>
#include <vector>

// Only a build within torch-sampled's checkout has a text of its own.
#ifndef SAMPLED_BUNDLED_TEXT
#define SAMPLED_BUNDLED_TEXT ""
#endif

namespace {

constexpr int64_t kDim = 64;
constexpr int64_t kWindow = 3;
constexpr int64_t kBatch = 4096;
constexpr int64_t kMinCount = 5;
constexpr int kEpochs = 2;

struct Text {
  std::vector<std::string> words;  // The vocabulary.
  std::map<std::string, int64_t> ids;
  torch::Tensor tokens;  // The text as ids, without its rare words.
};

Text read_text(const std::string& path) {
  std::ifstream file(path);
  TORCH_CHECK(file, path, " cannot be read.");
  std::vector<std::string> all(1);
  for (char c = 0; file.get(c);) {
    if (const auto byte = static_cast<unsigned char>(c); std::isalpha(byte) != 0 || byte >= 0x80) {
      all.back().push_back(static_cast<char>(std::tolower(byte)));
    } else if (!all.back().empty()) {
      all.emplace_back();
    }
  }
  Text text;
  std::map<std::string, int64_t> counts;
  for (const std::string& word : all) {
    if (++counts[word] == kMinCount) {
      text.ids[word] = std::ssize(text.words);
      text.words.push_back(word);
    }
  }
  TORCH_CHECK(text.words.size() > 10, path, " is too short.");
  std::vector<int64_t> tokens;
  for (const std::string& word : all) {
    if (text.ids.contains(word)) {
      tokens.push_back(text.ids[word]);
    }
  }
  text.tokens = torch::tensor(tokens);
  return text;
}

// [pairs, 2]: each word with those up to kWindow places away, in both directions and in random order.
torch::Tensor draw_pairs(const torch::Tensor& tokens, const torch::Tensor& counts) {
  // Words like "the" say little about their neighbours, so most of them are skipped.
  const torch::Tensor keep = (1e-3 * counts.sum() / counts).sqrt().index({tokens});
  const torch::Tensor kept = tokens.index({torch::rand_like(keep) < keep});
  std::vector<torch::Tensor> parts;
  for (int64_t gap = 1; gap <= kWindow; ++gap) {
    parts.push_back(torch::stack({kept.slice(0, 0, -gap), kept.slice(0, gap)}, 1));
    parts.push_back(parts.back().flip(1));
  }
  const torch::Tensor pairs = torch::cat(parts);
  return pairs.index({torch::randperm(pairs.size(0))});
}

// The vectors, at length 1.
torch::Tensor train(const Text& text) {
  const torch::Tensor counts = text.tokens.bincount();
  torch::nn::Embedding embedding(torch::nn::EmbeddingOptions(counts.size(0), kDim).sparse(true));
  embedding->weight.detach().normal_(0, 0.01);
  // A softmax would score every word. This head scores the true one, and five that are drawn by frequency.
  const sampled::UnigramSampler sampler(counts, /*power=*/0.75);
  sampled::NegativeSamplingLoss head(
      sampled::NegativeSamplingLossOptions(kDim, sampler).num_samples(5).sparse(true));
  // The gradients are sparse, and a lazy optimizer visits only the rows that they touch.
  std::vector<torch::Tensor> parameters = head->parameters();
  parameters.push_back(embedding->weight);
  sampled::optim::LazyAdam optimizer(parameters, 0.01);

  for (int epoch = 1; epoch <= kEpochs; ++epoch) {
    const std::vector<torch::Tensor> batches = draw_pairs(text.tokens, counts).split(kBatch);
    double total = 0;
    for (const torch::Tensor& batch : batches) {
      const torch::Tensor loss = head(embedding(batch.select(1, 0)), batch.select(1, 1));
      optimizer.zero_grad();
      loss.backward();
      optimizer.step();
      total += loss.item<double>();
    }
    std::cout << "epoch " << epoch << ": loss " << total / static_cast<double>(batches.size()) << '\n';
  }
  const torch::Tensor vectors = embedding->weight.detach();
  return vectors / vectors.square().sum(1, /*keepdim=*/true).sqrt();
}

}  // namespace

int main(int argc, char** argv) try {
  const std::string path = argc > 1 ? argv[1] : SAMPLED_BUNDLED_TEXT;
  TORCH_CHECK(!path.empty(), "Usage: skip_gram TEXT [WORD...]");
  torch::manual_seed(0);
  const Text text = read_text(path);
  const torch::Tensor vectors = train(text);

  using Words = std::vector<std::string>;
  for (const std::string& word :
       argc > 2 ? Words(argv + 2, argv + argc) : Words{"sister", "morning", "three"}) {
    if (!text.ids.contains(word)) {
      std::cout << word << " is too rare in this text to have a vector.\n";
      continue;
    }
    const torch::Tensor nearest = std::get<1>(vectors.mv(vectors[text.ids.at(word)]).topk(7));
    std::cout << word << ':';
    for (int64_t rank = 1; rank < nearest.size(0); ++rank) {  // The nearest of all is the word itself.
      std::cout << ' ' << text.words[nearest[rank].item<int64_t>()];
    }
    std::cout << '\n';
  }
} catch (const c10::Error& error) {
  std::cerr << error.what_without_backtrace() << '\n';
  return 1;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
