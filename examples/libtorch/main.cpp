// Trains a recurrent model to predict the next word of a text. Spaces part the words.
//
//     next_word TEXT
#include <sampled/sampled.h>
#include <torch/torch.h>

#include <algorithm>
#include <cmath>
#include <fstream>
#include <iostream>
#include <string>
#include <unordered_map>
#include <vector>

namespace {

constexpr int64_t kFeatures = 64;
constexpr int64_t kLength = 16;  // The words that a piece of text predicts.
constexpr int64_t kBatch = 64;   // The pieces in a step.
constexpr int kSteps = 300;

struct Text {
  std::vector<std::string> words;  // Each different word is a class.
  torch::Tensor pieces;            // [pieces, kLength + 1] ids.
};

Text read_text(const std::string& path) {
  std::ifstream file(path);
  TORCH_CHECK(file, path, " cannot be read.");
  Text text;
  std::unordered_map<std::string, int64_t> ids;
  std::vector<int64_t> tokens;
  for (std::string word; file >> word;) {
    const auto [entry, is_new] = ids.try_emplace(word, std::ssize(ids));
    if (is_new) {
      text.words.push_back(word);
    }
    tokens.push_back(entry->second);
  }
  TORCH_CHECK(std::ssize(tokens) > kBatch * kLength, path, " needs over ", kBatch * kLength, " words.");
  text.pieces = torch::tensor(tokens).unfold(0, kLength + 1, kLength);
  return text;
}

// An ordinary model, which knows nothing of sampling.
struct Model : torch::nn::Module {
  explicit Model(int64_t classes)
      : embedding(register_module("embedding", torch::nn::Embedding(classes, kFeatures))),
        gru(register_module("gru",
                            torch::nn::GRU(torch::nn::GRUOptions(kFeatures, kFeatures).batch_first(true)))),
        head(register_module("head", torch::nn::Linear(kFeatures, classes))) {}

  // What the head takes: [batch, length] ids to [batch, length, kFeatures].
  torch::Tensor hidden(const torch::Tensor& ids) { return std::get<0>(gru(embedding(ids))); }

  torch::nn::Embedding embedding;
  torch::nn::GRU gru;
  torch::nn::Linear head;
};

void train(const Text& text) {
  const int64_t held_out = std::min<int64_t>(text.pieces.size(0) / 10, 256);
  const torch::Tensor training = text.pieces.slice(0, 0, -held_out);
  const torch::Tensor validation = text.pieces.slice(0, -held_out);

  Model model(std::ssize(text.words));
  torch::optim::Adam optimizer(model.parameters(), 1e-2);
  // The loss borrows the head, and takes the place of cross_entropy(model.head(hidden), target).
  sampled::LinearCrossEntropyLoss criterion(model.head);
  const auto loss_of = [&](const torch::Tensor& pieces) {
    return criterion(model.hidden(pieces.slice(1, 0, -1)), pieces.slice(1, 1));
  };

  for (int step = 1; step <= kSteps; ++step) {
    const torch::Tensor batch = training.index({torch::randint(training.size(0), {kBatch}, torch::kLong)});
    optimizer.zero_grad();
    loss_of(batch).backward();
    optimizer.step();
    if (step == 1 || step % 50 == 0) {
      const torch::NoGradGuard exact;  // Without gradients, the loss scores every class.
      std::cout << "step " << step << ": scored " << std::round(100 * criterion->share()) << "% of "
                << text.words.size() << " classes, held-out loss " << loss_of(validation).item<double>()
                << '\n';
    }
  }

  // The head is still a Linear, so predictions need nothing from the library.
  const torch::Tensor prompt = validation[0];
  const torch::Tensor next = model.head(model.hidden(prompt.unsqueeze(0))[0][-1]).argmax();
  for (int64_t place = 0; place < prompt.size(0); ++place) {
    std::cout << text.words[prompt[place].item<int64_t>()] << ' ';
  }
  std::cout << '[' << text.words[next.item<int64_t>()] << "]\n";
}

}  // namespace

int main(int argc, char** argv) try {
  TORCH_CHECK(argc == 2, "Usage: next_word TEXT");
  torch::manual_seed(0);
  train(read_text(argv[1]));
} catch (const c10::Error& error) {
  std::cerr << error.what_without_backtrace() << '\n';
  return 1;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
