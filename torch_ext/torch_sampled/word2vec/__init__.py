"""Word2vec for words, items or nodes, with the trainer of the ``word2vec`` command and the names of gensim."""

from torch_sampled.word2vec._model import Word2Vec
from torch_sampled.word2vec._vectors import WordVectors

__all__ = ["Word2Vec", "WordVectors", "load_word2vec_format", "train"]

train = Word2Vec
load_word2vec_format = WordVectors.load_word2vec_format

# Pickles then hold the public names.
Word2Vec.__module__ = WordVectors.__module__ = __name__
