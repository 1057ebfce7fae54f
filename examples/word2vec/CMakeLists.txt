# A project of its own: copy this folder anywhere. CMAKE_PREFIX_PATH must name torch-sampled and LibTorch.
cmake_minimum_required(VERSION 3.21)
project(SkipGram LANGUAGES CXX)

find_package(TorchSampled REQUIRED)
add_executable(skip_gram skip_gram.cpp)
target_link_libraries(skip_gram PRIVATE sampled::sampled)
