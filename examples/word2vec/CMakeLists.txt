find_package(Threads REQUIRED)

add_executable(word2vec corpus.cpp evaluate.cpp main.cpp questions.cpp train.cpp vectors.cpp windows.cpp)
target_link_libraries(word2vec PRIVATE sampled::sampled sampled_text CLI11::CLI11 Threads::Threads)
set_source_files_properties(main.cpp PROPERTIES COMPILE_OPTIONS "${SAMPLED_GLUE_OPTIONS}")
