cmake_minimum_required(VERSION 3.21)
file(STRINGS version.txt SAMPLED_VERSION)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS version.txt)
project(TorchSampled VERSION ${SAMPLED_VERSION} LANGUAGES CXX)

option(SAMPLED_BUILD_PYTHON "Build the Python extension module" OFF)
option(SAMPLED_BUILD_EXAMPLES "Build the examples (needs CLI11 and ICU)" OFF)
option(SAMPLED_BUILD_TESTS "Build the C++ tests (needs GoogleTest)" OFF)
option(SAMPLED_BUILD_BENCHMARKS "Build the C++ benchmarks (needs Google Benchmark)" OFF)
set(SAMPLED_CUDA AUTO CACHE STRING "Build the CUDA kernels: ON, OFF, or AUTO for when nvcc and a CUDA torch are found")

if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra;-Wno-missing-field-initializers>")

# Optimising code that only calls LibTorch doubles its compile time and gains nothing.
set(SAMPLED_GLUE_OPTIONS "$<$<CONFIG:Release>:-O1>")

list(APPEND CMAKE_MODULE_PATH "${PROJECT_SOURCE_DIR}/cmake")
find_package(LibTorch 2.11 MODULE REQUIRED)
string(REGEX MATCH "^[0-9]+\\.[0-9]+" SAMPLED_TORCH_SERIES "${LibTorch_VERSION}")
include(SampledCuda)

# at::parallel_for silently runs on one thread in code that is compiled without OpenMP. It must also share LibTorch's
# threads, so the runtime to link is LibTorch's own, if it brings one. That is GCC's, which Clang's code cannot call.
add_library(sampled_threads INTERFACE)
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  find_package(OpenMP REQUIRED COMPONENTS CXX)
  target_compile_options(sampled_threads INTERFACE "$<$<COMPILE_LANGUAGE:CXX>:${OpenMP_CXX_FLAGS}>")
  file(GLOB SAMPLED_OPENMP_RUNTIME "${LibTorch_LIBRARY_DIR}/libgomp*")
  if(NOT SAMPLED_OPENMP_RUNTIME)
    set(SAMPLED_OPENMP_RUNTIME OpenMP::OpenMP_CXX)
  endif()
else()
  target_compile_options(sampled_threads INTERFACE
                         "$<$<COMPILE_LANGUAGE:CXX>:-include${PROJECT_SOURCE_DIR}/csrc/core/torch_threads.h>")
endif()

add_subdirectory(csrc)
if(SAMPLED_BUILD_EXAMPLES)
  add_subdirectory(examples)
endif()
if(SAMPLED_BUILD_TESTS)
  enable_testing()
  add_subdirectory(tests/cpp)
  add_subdirectory(tests/cuda EXCLUDE_FROM_ALL)
endif()
if(PROJECT_IS_TOP_LEVEL AND EXISTS "${PROJECT_SOURCE_DIR}/tests/device")  # It needs no GoogleTest.
  add_subdirectory(tests/device EXCLUDE_FROM_ALL)
endif()
if(SAMPLED_BUILD_BENCHMARKS)
  add_subdirectory(benchmarks)
endif()
