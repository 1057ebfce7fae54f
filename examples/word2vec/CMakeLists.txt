add_executable(word2vec evaluate.cpp main.cpp questions.cpp vectors.cpp)
target_link_libraries(word2vec PRIVATE sampled_word2vec sampled_text CLI11::CLI11)
set_source_files_properties(main.cpp PROPERTIES COMPILE_OPTIONS "${SAMPLED_GLUE_OPTIONS}")
