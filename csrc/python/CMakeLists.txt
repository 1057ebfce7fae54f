find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_library(LibTorch_PYTHON_LIBRARY torch_python HINTS "${LibTorch_LIBRARY_DIR}" REQUIRED)

Python_add_library(_C MODULE WITH_SOABI
  module.cpp
  monte_carlo.cpp
  word2vec.cpp
)
target_link_libraries(_C PRIVATE sampled sampled_word2vec sampled_text_without_icu "${LibTorch_PYTHON_LIBRARY}")
add_dependencies(_C word2vec_command)  # The package holds it, so they are installed together.
target_compile_options(_C PRIVATE ${SAMPLED_GLUE_OPTIONS})
set_target_properties(_C PROPERTIES UNITY_BUILD ON CXX_VISIBILITY_PRESET hidden INSTALL_RPATH "$ORIGIN/lib")

# The package compares versions before it loads a library that may not even link against another torch.
file(CONFIGURE OUTPUT _version.py CONTENT "version = \"@PROJECT_VERSION@\"\ntorch_version = \"@LibTorch_VERSION@\"\n")

# With the Python module on, the install prefix is the package's folder.
install(TARGETS _C LIBRARY DESTINATION .)
install(FILES "${CMAKE_CURRENT_BINARY_DIR}/_version.py" DESTINATION .)
