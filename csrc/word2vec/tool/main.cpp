#include "word2vec/tool/command.h"

// Only the copy among the examples knows where their text is.
#ifndef SAMPLED_BUNDLED_TEXT
#define SAMPLED_BUNDLED_TEXT ""
#endif

int main(int argc, char** argv) {
  return word2vec::run_command(argc, argv, SAMPLED_BUNDLED_TEXT);
}
