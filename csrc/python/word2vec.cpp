// torch_sampled.word2vec reads its sentences into a Corpus, and trains on it without the GIL.
#include <torch/csrc/autograd/python_variable.h>
#include <torch/csrc/utils/pybind.h>

#include "word2vec/train.h"

namespace sampled::python {
namespace {

using word2vec::Corpus;
using word2vec::TrainOptions;

void raise_if_interrupted() {
  if (PyErr_CheckSignals() != 0) {
    throw py::error_already_set();
  }
}

/// `ids` numbers the tokens as they first arrive.
void add_sentence(Corpus& corpus, const py::iterable& sentence, const py::dict& ids) {
  const int64_t before = corpus.num_words();
  for (const py::handle token : sentence) {
    raise_if_interrupted();
    if (PyObject* known = PyDict_GetItemWithError(ids.ptr(), token.ptr())) {
      corpus.add(static_cast<int32_t>(PyLong_AsLong(known)));
      continue;
    }
    if (PyErr_Occurred() != nullptr) {
      throw py::error_already_set();
    }
    // A tensor is hashed by its address, so each would be a new word.
    if (!py::isinstance<py::str>(token) && THPVariable_Check(token.ptr())) {
      throw py::type_error("word2vec.train: a token is a tensor. Give its value, with .item().");
    }
    const auto id = static_cast<int32_t>(ids.size());
    ids[token] = id;
    corpus.add(id);
  }
  if (corpus.num_words() > before) {
    corpus.add(Corpus::kLineEnd);
  }
}

at::Tensor train_corpus(const Corpus& corpus, const TrainOptions& options, bool terminal,
                        const py::function& show) {
  const py::gil_scoped_release released;
  return word2vec::train(corpus, options, terminal, [&](const std::string& text) {
    const py::gil_scoped_acquire gil;
    raise_if_interrupted();
    show(text);
  });
}

}  // namespace

void bind_word2vec(py::module_& parent) {
  py::module_ module = parent.def_submodule("word2vec");
  py::class_<TrainOptions>(module, "TrainOptions", py::module_local())
      .def(py::init<int64_t, int, int, double, double, int, int, bool, uint64_t>());
  py::class_<Corpus>(module, "Corpus", py::module_local())
      .def(py::init())
      .def("add_sentence", &add_sentence)
      .def("keep", &Corpus::keep)
      .def("counts", &Corpus::counts)
      .def("num_words", &Corpus::num_words)
      .def("train", &train_corpus);
}

}  // namespace sampled::python
