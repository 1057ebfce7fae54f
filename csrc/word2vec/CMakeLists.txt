# The trainer, the readers and the command. They are no part of the C++ interface, which needs only LibTorch.
find_package(ZLIB QUIET)
if(NOT ZLIB_FOUND)
  set(missing "zlib's headers (zlib1g-dev on Debian, zlib-devel on Fedora) are missing.")
  if(SAMPLED_BUILD_PYTHON OR SAMPLED_BUILD_EXAMPLES)
    message(FATAL_ERROR "${missing} The Python package and the examples need them.")
  endif()
  message(STATUS "${missing} The word2vec command is left out.")
  return()
endif()
find_package(Threads REQUIRED)
find_package(ICU QUIET COMPONENTS uc)

function(sampled_add_word2vec_part name type)
  add_library(${name} ${type} ${ARGN})
  target_include_directories(${name} PUBLIC "${PROJECT_SOURCE_DIR}/csrc")
  target_compile_options(${name} PRIVATE $<$<CONFIG:Release>:-O2> -ftree-vectorize)
  set_target_properties(${name} PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden
                                           VISIBILITY_INLINES_HIDDEN ON UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
endfunction()

sampled_add_word2vec_part(sampled_text_objects OBJECT
  text/decoder.cpp
  text/input.cpp
  text/output.cpp
  text/tokens.cpp
  text/vocabulary.cpp
)
target_link_libraries(sampled_text_objects PUBLIC ZLIB::ZLIB)

# The Python module takes this one, so that importing the package never depends on the system's ICU.
sampled_add_word2vec_part(sampled_text_without_icu STATIC text/without_icu.cpp)
target_link_libraries(sampled_text_without_icu PRIVATE sampled_text_objects)
if(ICU_FOUND)
  sampled_add_word2vec_part(sampled_text STATIC text/unicode.cpp)
  target_link_libraries(sampled_text PRIVATE sampled_text_objects ICU::uc)
else()
  message(WARNING "ICU's headers (libicu-dev on Debian) are missing. The word2vec command will need "
                  "--tokenize whitespace for text beyond ASCII.")
  add_library(sampled_text ALIAS sampled_text_without_icu)
endif()

# Whatever links this links one of the text libraries after it.
sampled_add_word2vec_part(sampled_word2vec STATIC corpus.cpp table.cpp train.cpp vectors.cpp windows.cpp)
target_link_libraries(sampled_word2vec PUBLIC sampled Threads::Threads)

sampled_add_word2vec_part(sampled_word2vec_tool STATIC
  tool/arguments.cpp
  tool/command.cpp
  tool/evaluate.cpp
  tool/questions.cpp
)
target_compile_options(sampled_word2vec_tool PRIVATE ${SAMPLED_GLUE_OPTIONS})
target_compile_definitions(sampled_word2vec_tool PRIVATE AT_PER_OPERATOR_HEADERS)
target_link_libraries(sampled_word2vec_tool PUBLIC sampled_word2vec sampled_text)

add_executable(word2vec_command tool/main.cpp)
# It loads all that libsampled needs, since that does not know where LibTorch is.
target_link_libraries(word2vec_command PRIVATE sampled_word2vec_tool ${SAMPLED_OPENMP_RUNTIME}
                                               $<$<BOOL:${SAMPLED_WITH_CUDA}>:LibTorch::cuda>)
target_link_options(word2vec_command PRIVATE LINKER:--no-as-needed)
set_target_properties(word2vec_command PROPERTIES BUILD_WITH_INSTALL_RPATH ON
                      INSTALL_RPATH "$ORIGIN/../lib;$ORIGIN/../../torch/lib")
# A wheel goes to other machines, where scripts/word2vec finds torch for it.
if(NOT SAMPLED_BUILD_WHEEL)
  set_property(TARGET word2vec_command APPEND PROPERTY INSTALL_RPATH "${LibTorch_LIBRARY_DIR}")
endif()
# It gets its name only here, because the target word2vec is the copy among the examples.
install(PROGRAMS $<TARGET_FILE:word2vec_command> DESTINATION bin RENAME word2vec)
