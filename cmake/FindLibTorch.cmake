# Defines LibTorch::cpu (headers, libtorch_cpu and libc10), LibTorch_VERSION and LibTorch_LIBRARY_DIR,
# LibTorch::cuda (libtorch_cuda and libc10_cuda besides) if torch is built with CUDA, and LibTorch::all for a program.
#
# find_package(Torch) fails on PyPI's CUDA wheel unless a CUDA toolkit is installed, so this module finds the
# files itself: under LibTorch_ROOT or CMAKE_PREFIX_PATH (an unpacked LibTorch, or torch.utils.cmake_prefix_path),
# or else in the torch that Python imports.

set(_libtorch_hints)
foreach(_prefix IN LISTS CMAKE_PREFIX_PATH)
  list(APPEND _libtorch_hints "${_prefix}/../..")
endforeach()
if(Torch_DIR)
  list(APPEND _libtorch_hints "${Torch_DIR}/../../..")
endif()
if(NOT LibTorch_INCLUDE_DIR)
  find_program(Python_EXECUTABLE NAMES python3 python)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import importlib.util as u; print(u.find_spec('torch').submodule_search_locations[0])"
    OUTPUT_VARIABLE _libtorch_in_python OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  list(APPEND _libtorch_hints ${_libtorch_in_python})
endif()

find_path(LibTorch_INCLUDE_DIR torch/headeronly/version.h HINTS ${_libtorch_hints} PATH_SUFFIXES include)
if(LibTorch_INCLUDE_DIR)
  get_filename_component(LibTorch_LIBRARY_DIR "${LibTorch_INCLUDE_DIR}/../lib" ABSOLUTE)
  find_library(LibTorch_CPU_LIBRARY torch_cpu HINTS "${LibTorch_LIBRARY_DIR}")
  find_library(LibTorch_C10_LIBRARY c10 HINTS "${LibTorch_LIBRARY_DIR}")
  file(READ "${LibTorch_INCLUDE_DIR}/torch/headeronly/version.h" _libtorch_header)
  string(REGEX MATCH "\"([0-9]+\\.[0-9]+\\.[0-9]+)" _libtorch_match "${_libtorch_header}")
  set(LibTorch_VERSION "${CMAKE_MATCH_1}")
endif()

include(FindPackageHandleStandardArgs)
find_package_handle_standard_args(
  LibTorch
  REQUIRED_VARS LibTorch_CPU_LIBRARY LibTorch_C10_LIBRARY LibTorch_INCLUDE_DIR
  VERSION_VAR LibTorch_VERSION
  REASON_FAILURE_MESSAGE "Run `pip install torch`, or pass -DCMAKE_PREFIX_PATH=/path/to/libtorch.")

if(LibTorch_FOUND AND NOT TARGET LibTorch::cpu)
  add_library(LibTorch::cpu INTERFACE IMPORTED)
  target_include_directories(LibTorch::cpu INTERFACE "${LibTorch_INCLUDE_DIR}"
                                                     "${LibTorch_INCLUDE_DIR}/torch/csrc/api/include")
  target_link_libraries(LibTorch::cpu INTERFACE "${LibTorch_CPU_LIBRARY}" "${LibTorch_C10_LIBRARY}")
  target_compile_features(LibTorch::cpu INTERFACE cxx_std_20)
endif()

if(LibTorch_FOUND AND NOT TARGET LibTorch::cuda AND EXISTS "${LibTorch_LIBRARY_DIR}/libtorch_cuda.so")
  add_library(LibTorch::cuda INTERFACE IMPORTED)
  # Nothing calls libtorch_cuda by name. It registers ATen's CUDA kernels when it loads, so the linker must keep it.
  target_link_libraries(LibTorch::cuda INTERFACE LibTorch::cpu "${LibTorch_LIBRARY_DIR}/libc10_cuda.so"
                        "-Wl,--push-state,--no-as-needed,${LibTorch_LIBRARY_DIR}/libtorch_cuda.so,--pop-state")
endif()

if(LibTorch_FOUND AND NOT TARGET LibTorch::all)
  add_library(LibTorch::all INTERFACE IMPORTED)
  # libtorch loads the library of each device that torch is built for, and an AOTInductor package asks for it by name.
  # The program also keeps the others that libsampled needs, which does not know where they are.
  file(GLOB _libtorch_kept "${LibTorch_LIBRARY_DIR}/libgomp*" "${LibTorch_LIBRARY_DIR}/libc10_cuda.so")
  list(APPEND _libtorch_kept "${LibTorch_LIBRARY_DIR}/libtorch.so" "${LibTorch_CPU_LIBRARY}" "${LibTorch_C10_LIBRARY}")
  list(JOIN _libtorch_kept "," _libtorch_kept)
  target_link_libraries(LibTorch::all INTERFACE LibTorch::cpu $<TARGET_NAME_IF_EXISTS:LibTorch::cuda>
                        "-Wl,--push-state,--no-as-needed,${_libtorch_kept},--pop-state")
endif()
