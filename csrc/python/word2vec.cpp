// What torch_sampled.word2vec shares with the word2vec command. Whatever takes long runs without the GIL.
#include <ATen/ops/from_blob.h>
#include <torch/csrc/utils/pybind.h>

#include <system_error>

#include "word2vec/text/output.h"
#include "word2vec/train.h"
#include "word2vec/vectors.h"

namespace sampled::python {
namespace {

using word2vec::Corpus;
using word2vec::Table;
using word2vec::Trainer;
using word2vec::TrainOptions;

void raise_if_interrupted() {
  if (PyErr_CheckSignals() != 0) {
    throw py::error_already_set();
  }
}

/// For code that runs without the GIL. It also lets Ctrl-C through.
template <typename... Arguments>
void call_back(const py::function& function, const Arguments&... arguments) {
  const py::gil_scoped_acquire gil;
  raise_if_interrupted();
  function(arguments...);
}

/// As bytes, since words in files need not be UTF-8.
py::list as_bytes(const std::vector<std::string>& strings) {
  py::list list;
  for (const std::string& string : strings) {
    list.append(py::bytes(string));
  }
  return list;
}

/// `number` gives the id of a token that `ids` lacks, or Corpus::kDropped.
void add_sentence(Corpus& corpus, const py::iterable& sentence, const py::dict& ids,
                  const py::function& number) {
  const int64_t before = corpus.num_words();
  for (const py::handle token : sentence) {
    raise_if_interrupted();
    if (PyObject* known = PyDict_GetItem(ids.ptr(), token.ptr())) {
      corpus.add(static_cast<int32_t>(PyLong_AsLong(known)));
    } else if (const auto id = number(token).cast<int32_t>(); id != Corpus::kDropped) {
      corpus.add(id);
    }
  }
  if (corpus.num_words() > before) {
    corpus.add(Corpus::kLineEnd);
  }
}

py::list read_text(Corpus& corpus, const std::string& path, const py::function& report) {
  constexpr auto kAdvice = "Open it with its encoding, and pass (line.split() for line in file).";
  text::Vocabulary vocabulary;
  {
    const py::gil_scoped_release released;
    vocabulary = word2vec::read_text({path}, {.tokenize = text::Tokenize::kWhitespace, .advice = kAdvice},
                                     corpus, [&] { call_back(report); });
  }
  return as_bytes(vocabulary.words());
}

Table tensor_as_table(const at::Tensor& tensor) {
  TORCH_INTERNAL_ASSERT(tensor.is_cpu() && tensor.dim() == 2 &&
                        (tensor.stride(1) == 1 || tensor.size(1) == 1));
  return {std::shared_ptr<float>(tensor.mutable_data_ptr<float>(), [tensor](float* /*values*/) {}),
          tensor.size(0), tensor.size(1), tensor.size(0) == 1 ? tensor.size(1) : tensor.stride(0)};
}

at::Tensor table_as_tensor(const Table& table) {
  return at::from_blob(
      table.row(0).data(), {table.rows(), table.size()}, {table.stride(), 1}, [table](void* /*data*/) {},
      at::kFloat);
}

std::pair<double, double> run_epoch(Trainer& trainer, const py::function& show) {
  const py::gil_scoped_release released;
  const word2vec::Loss loss = trainer.run_epoch([&](const std::string& report) { call_back(show, report); });
  return {loss.sum, loss.predictions};
}

void write_vectors(const std::string& path, const std::vector<std::string>& words, const at::Tensor& vectors,
                   bool binary) {
  TORCH_INTERNAL_ASSERT(vectors.is_cpu() && vectors.is_contiguous() && vectors.size(0) == std::ssize(words));
  const py::gil_scoped_release released;
  word2vec::write_vectors(path, words, vectors.const_data_ptr<float>(), vectors.size(1), binary);
}

py::tuple read_vectors(const std::string& path, int64_t limit, bool no_header) {
  const auto read = [&] {
    const py::gil_scoped_release released;
    return std::make_shared<word2vec::Vectors>(word2vec::read_vectors(path, limit, no_header));
  }();
  const at::Tensor vectors = at::from_blob(
      read->values.data(), {std::ssize(read->words), read->dim}, [read](void* /*data*/) {}, at::kFloat);
  return py::make_tuple(as_bytes(std::exchange(read->words, {})), vectors, as_bytes(read->notes));
}

/// `fill` gets a function that writes bytes.
void replace_file(const std::string& path, const py::function& fill) {
  text::replace_file(path, [&](std::ostream& stream) {
    fill(py::cpp_function([&](const py::buffer& bytes) {
      const py::buffer_info info = bytes.request();
      stream.write(static_cast<const char*>(info.ptr), info.size * info.itemsize);
    }));
  });
}

void raise_file_error(std::exception_ptr thrown) try {
  std::rethrow_exception(std::move(thrown));
} catch (const std::system_error& error) {
  PyErr_SetObject(
      PyExc_OSError,
      py::make_tuple(error.code().value(), py::bytes(error.what()).attr("decode")("utf-8", "replace")).ptr());
}

}  // namespace

void bind_word2vec(py::module_& parent) {
  py::module_ module = parent.def_submodule("word2vec");
  py::register_local_exception_translator(&raise_file_error);
  py::register_local_exception<word2vec::Diverged>(module, "Diverged", PyExc_RuntimeError);
  py::class_<TrainOptions>(module, "TrainOptions", py::module_local())
      .def(py::init<int64_t, int, bool, int, double, double, double, double, int, int, bool, uint64_t>(),
           py::arg("size"), py::arg("window"), py::arg("shrink_windows"), py::arg("negative"),
           py::arg("ns_exponent"), py::arg("sample"), py::arg("alpha"), py::arg("min_alpha"), py::arg("iter"),
           py::arg("threads"), py::arg("cbow"), py::arg("seed"));
  py::class_<Corpus>(module, "Corpus", py::module_local())
      .def(py::init())
      .def("add_sentence", &add_sentence)
      .def("read_text", &read_text)
      .def("keep", &Corpus::keep)
      .def("has_pair", &Corpus::has_pair)
      .def("counts", &Corpus::counts)
      .def("num_words", &Corpus::num_words)
      .def("num_lines", &Corpus::num_lines);
  py::class_<Table>(module, "Table", py::module_local())
      .def(py::init<int64_t, int64_t>())
      .def(py::init(&tensor_as_table))
      .def("randomize", &Table::randomize)
      .def("tensor", &table_as_tensor);
  py::class_<Trainer>(module, "Trainer", py::module_local())
      .def(py::init<const Corpus&, std::vector<int64_t>, Table, Table, const TrainOptions&, bool>(),
           py::keep_alive<1, 2>())
      .def("run_epoch", &run_epoch)
      .def("back_up", &Trainer::back_up)
      .def("undo", &Trainer::undo)
      .def("words_used", &Trainer::words_used);
  module.def("default_alpha", &word2vec::default_alpha)
      .def("write_vectors", &write_vectors)
      .def("read_vectors", &read_vectors)
      .def("replace_file", &replace_file);
}

}  // namespace sampled::python
