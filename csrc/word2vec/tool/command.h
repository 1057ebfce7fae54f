// The word2vec command. docs/word2vec.md is its manual.
#pragma once

namespace word2vec {

/// Returns the exit status. Without --train or --load it trains on `default_text`, unless that is empty.
int run_command(int argc, char** argv, const char* default_text);

}  // namespace word2vec
