// Loading this module loads the library, which registers the ops. Only what cannot be an op is bound here.
#include <pybind11/pybind11.h>
#include <sampled/runtime.h>

namespace sampled::python {
void bind_monte_carlo(pybind11::module_& parent);
void bind_word2vec(pybind11::module_& parent);
}  // namespace sampled::python

PYBIND11_MODULE(_C, module) {
  module.def("instruction_set", &sampled::instruction_set);
  module.def("release_scratch", &sampled::release_scratch);
  sampled::python::bind_monte_carlo(module);
  sampled::python::bind_word2vec(module);
}
