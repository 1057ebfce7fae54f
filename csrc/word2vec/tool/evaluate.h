// Judges vectors by cosine similarity, with the conventions of gensim's evaluators.
#pragma once

#include <optional>

#include "word2vec/tool/questions.h"
#include "word2vec/vectors.h"

namespace word2vec {

/// Prints the nearest words to each of `words`, and the scores. Questions ignore case: the most frequent of a
/// word's spellings stands for it. Returns false, with a message on stderr, if one of `words` has no vector.
bool evaluate(Vectors vectors, const std::vector<std::string>& words,
              const std::optional<Questions>& analogies, const std::optional<Questions>& pairs);

}  // namespace word2vec
