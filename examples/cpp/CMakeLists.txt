cmake_minimum_required(VERSION 3.22)
project(hadamard LANGUAGES CXX)

add_subdirectory(../.. torchbutterfly)
add_executable(hadamard hadamard.cpp)
target_link_libraries(hadamard PRIVATE torchbutterfly)
