// Runs an AOTInductor package that holds the library's ops, and calls nothing of the library by name.
#include <ATen/ops/arange.h>
#include <ATen/ops/ones.h>
#include <torch/csrc/inductor/aoti_package/model_package_loader.h>

#include <iostream>

int main(int /*argc*/, char** argv) {
  torch::inductor::AOTIModelPackageLoader model(argv[1]);
  std::cout << model.run({at::ones({3, 4}), at::arange(3)})[0].item<double>() << '\n';
}
