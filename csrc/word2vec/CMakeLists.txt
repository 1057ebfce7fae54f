find_package(Threads REQUIRED)

# The trainer that the word2vec tool and the Python package link. It is no part of the C++ interface.
sampled_add_objects(sampled_word2vec corpus.cpp train.cpp windows.cpp)
set_target_properties(sampled_word2vec PROPERTIES EXCLUDE_FROM_ALL ON)
target_include_directories(sampled_word2vec INTERFACE "${PROJECT_SOURCE_DIR}/csrc")
target_link_libraries(sampled_word2vec INTERFACE sampled Threads::Threads)
