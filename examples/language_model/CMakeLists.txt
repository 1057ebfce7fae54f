find_package(ZLIB REQUIRED)

add_executable(language_model corpus.cpp main.cpp trainer.cpp)
target_link_libraries(language_model PRIVATE sampled::sampled sampled_text CLI11::CLI11 ZLIB::ZLIB)
target_compile_options(language_model PRIVATE ${SAMPLED_GLUE_OPTIONS})
