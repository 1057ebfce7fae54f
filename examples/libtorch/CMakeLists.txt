# A project of its own: copy this folder anywhere. CMAKE_PREFIX_PATH must name torch-sampled and LibTorch.
cmake_minimum_required(VERSION 3.21)
project(NextWord LANGUAGES CXX)

find_package(TorchSampled REQUIRED)
add_executable(next_word main.cpp)
target_link_libraries(next_word PRIVATE sampled::sampled)
