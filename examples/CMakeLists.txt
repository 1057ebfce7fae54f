find_package(CLI11 REQUIRED)
find_package(ICU REQUIRED COMPONENTS uc)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}/examples")
add_compile_definitions(SAMPLED_BUNDLED_TEXT="${CMAKE_CURRENT_SOURCE_DIR}/data/austen.txt")

# The program takes the name that its build folder would have.
add_subdirectory(language_model language_model.dir)

# The CMakeLists.txt in these two folders are for copies of them, outside the checkout.
add_executable(skip_gram word2vec/skip_gram.cpp)
add_executable(next_word EXCLUDE_FROM_ALL libtorch/main.cpp)
foreach(example IN ITEMS skip_gram next_word)
  target_link_libraries(${example} PRIVATE sampled::sampled)
  target_compile_options(${example} PRIVATE ${SAMPLED_GLUE_OPTIONS})
endforeach()

# The word2vec command, with the bundled text as its default.
add_executable(word2vec "${PROJECT_SOURCE_DIR}/csrc/word2vec/tool/main.cpp")
target_link_libraries(word2vec PRIVATE sampled_word2vec_tool)
