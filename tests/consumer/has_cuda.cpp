// Prints whether this program can work with CUDA tensors, given a GPU. It calls nothing of CUDA by name.
#include <ATen/core/dispatch/Dispatcher.h>

#include <iostream>

int main() {
  const auto op = c10::Dispatcher::singleton().findSchemaOrThrow("aten::bmm", "out");
  std::cout << op.hasKernelForDispatchKey(c10::DispatchKey::CUDA) << '\n';
}
