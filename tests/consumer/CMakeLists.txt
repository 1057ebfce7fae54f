# A user's LibTorch project. Its main.cpp is the README's C++ snippet.
cmake_minimum_required(VERSION 3.21)
project(Consumer LANGUAGES CXX)

find_package(TorchSampled REQUIRED)
add_executable(consumer main.cpp)
target_link_libraries(consumer PRIVATE sampled::sampled)

add_executable(has_cuda EXCLUDE_FROM_ALL has_cuda.cpp)
target_link_libraries(has_cuda PRIVATE sampled::sampled)

add_executable(load_package EXCLUDE_FROM_ALL load_package.cpp)
target_link_libraries(load_package PRIVATE sampled::sampled)
