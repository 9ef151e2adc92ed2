cmake_minimum_required(VERSION 3.22)
project(examples LANGUAGES CXX)

add_subdirectory(../.. torchbutterfly)

add_executable(hadamard hadamard.cpp)
target_link_libraries(hadamard PRIVATE torchbutterfly)

add_executable(run_model run_model.cpp)
target_link_libraries(run_model PRIVATE torchbutterfly)
# Only the model calls the library, by its operators' names, so the linker would leave it out.
target_link_options(run_model PRIVATE $<$<PLATFORM_ID:Linux>:LINKER:--no-as-needed>)
