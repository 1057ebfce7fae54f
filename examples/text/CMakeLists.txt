find_package(ICU REQUIRED COMPONENTS uc)
find_package(ZLIB REQUIRED)

# Reading text and writing files, for every example. It needs no torch.
add_library(sampled_text STATIC decoder.cpp encodings.cpp input.cpp output.cpp tokens.cpp vocabulary.cpp)
target_include_directories(sampled_text PUBLIC "${PROJECT_SOURCE_DIR}/examples")
target_link_libraries(sampled_text PRIVATE ICU::uc ZLIB::ZLIB)
