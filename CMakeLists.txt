cmake_minimum_required(VERSION 3.22)
project(torchbutterfly LANGUAGES CXX)

if(WIN32)
  message(FATAL_ERROR "torchbutterfly does not build on Windows itself. Build it under WSL: "
                      "https://learn.microsoft.com/windows/wsl/install")
endif()

option(TORCHBUTTERFLY_PYTHON "Build the Python module instead of the C++ library" OFF)
option(TORCHBUTTERFLY_WERROR "Treat compiler warnings as errors" OFF)
option(TORCHBUTTERFLY_SANITIZE "Check the kernels with AddressSanitizer and UBSan" OFF)
set(TORCHBUTTERFLY_ONLY "" CACHE STRING
    "For a quick build that runs on one machine: baseline, avx2 or avx512, and no other kernels")
set(TORCH_ROOT "" CACHE PATH "The folder with PyTorch's include/ and lib/; by default Python's")

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
if(TORCHBUTTERFLY_PYTHON)  # calls within the module are then direct, and can be inlined
  set(CMAKE_CXX_VISIBILITY_PRESET hidden)
endif()

# find_package(Torch) stops on a CUDA build of PyTorch when there is no CUDA toolkit.
# The headers and two CPU libraries are all that is needed.
if(NOT TORCH_ROOT)
  find_package(Python REQUIRED COMPONENTS Interpreter)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import importlib.util as u; print(u.find_spec('torch').submodule_search_locations[0])"
    OUTPUT_VARIABLE TORCH_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
endif()
if(NOT EXISTS "${TORCH_ROOT}/include/ATen")
  message(FATAL_ERROR "PyTorch was not found: pass -DTORCH_ROOT=<a LibTorch folder>, "
                      "or -DPython_EXECUTABLE=<a Python that has torch>")
endif()
add_library(libtorch INTERFACE)
target_include_directories(libtorch SYSTEM INTERFACE "${TORCH_ROOT}/include")
target_link_directories(libtorch INTERFACE "${TORCH_ROOT}/lib")
target_link_libraries(libtorch INTERFACE torch_cpu c10)

add_library(settings INTERFACE)
target_include_directories(settings INTERFACE csrc)
target_link_libraries(settings INTERFACE libtorch)
target_compile_options(settings INTERFACE -Wall -Wextra -Wno-psabi
                       $<$<BOOL:${TORCHBUTTERFLY_WERROR}>:-Werror>)

# An older assembler lacks some instructions for bytes. The kernels then do without them.
include(CheckCXXSourceCompiles)
function(leave_out_unless_assembled name instruction)
  check_cxx_source_compiles("int main() { asm(\"${instruction}\"); }" ASSEMBLES_${name})
  if(NOT ASSEMBLES_${name})
    target_compile_definitions(settings INTERFACE TORCHBUTTERFLY_WITHOUT_${name})
  endif()
endfunction()
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  leave_out_unless_assembled(AVX_VNNI "{vex} vpdpbusd %ymm0, %ymm0, %ymm0")
  leave_out_unless_assembled(AVX512_VNNI "vpdpbusd %zmm0, %zmm0, %zmm0")
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64")
  leave_out_unless_assembled(SDOT ".arch armv8.2-a+dotprod\\\\n sdot v0.4s, v0.16b, v0.16b")
  leave_out_unless_assembled(I8MM ".arch armv8.2-a+i8mm\\\\n smmla v0.4s, v0.16b, v0.16b")
endif()

# Code on pointers and sizes, which is what the sanitizers watch.
add_library(raw_settings INTERFACE)
target_link_libraries(raw_settings INTERFACE settings)
if(TORCHBUTTERFLY_SANITIZE)
  target_compile_options(raw_settings INTERFACE -O1 -g1 -fsanitize=address,undefined
                         -fno-sanitize-recover=all)
  target_link_options(raw_settings INTERFACE -fsanitize=address,undefined)
endif()

file(GLOB_RECURSE kernel_sources CONFIGURE_DEPENDS csrc/kernels.cpp)
file(GLOB_RECURSE tensor_sources CONFIGURE_DEPENDS csrc/*.cpp)
list(FILTER tensor_sources EXCLUDE REGEX "/csrc/python/[^/]*$|/kernels.cpp$")
set(raw_sources ${tensor_sources})
set(raw_pattern "/csrc/(architecture|support|[a-z]+/cpu)/[^/]*$")
list(FILTER raw_sources INCLUDE REGEX "${raw_pattern}")
list(FILTER tensor_sources EXCLUDE REGEX "${raw_pattern}")

add_library(raw_objects OBJECT ${raw_sources})
target_link_libraries(raw_objects PRIVATE raw_settings)

add_library(tensor_objects OBJECT ${tensor_sources})
target_link_libraries(tensor_objects PRIVATE settings)
set(lightly_optimized $<$<CONFIG:Release>:-O1>)  # for what only calls ATen; it halves the build
target_compile_options(tensor_objects PRIVATE ${lightly_optimized})
# Parsing LibTorch's headers is most of their cost, so they are compiled as one unit.
set_target_properties(tensor_objects PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)

# Baseline objects come first: of an inline function that several objects hold, the linker keeps
# the first copy.
set(objects $<TARGET_OBJECTS:raw_objects> $<TARGET_OBJECTS:tensor_objects>)
if(TORCHBUTTERFLY_ONLY)
  target_compile_definitions(settings INTERFACE TORCHBUTTERFLY_ONLY=${TORCHBUTTERFLY_ONLY})
endif()
function(add_kernels name capability)
  if(TORCHBUTTERFLY_ONLY AND NOT TORCHBUTTERFLY_ONLY STREQUAL "${name}")
    return()
  endif()
  add_library(kernels_${capability} OBJECT ${kernel_sources})
  target_link_libraries(kernels_${capability} PRIVATE raw_settings)
  target_compile_definitions(kernels_${capability} PRIVATE CPU_CAPABILITY=${capability}
                             CPU_CAPABILITY_${capability})
  target_compile_options(kernels_${capability} PRIVATE -fno-math-errno -ffp-contract=fast ${ARGN})
  set(objects ${objects} $<TARGET_OBJECTS:kernels_${capability}> PARENT_SCOPE)
endfunction()
add_kernels(baseline DEFAULT)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernels(avx2 AVX2 -mavx2 -mfma -mf16c)
  # GCC 12 warns about its own AVX-512 header.
  add_kernels(avx512 AVX512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mf16c -mprfchw
              "$<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized;-Wno-uninitialized>")
endif()

if(TORCHBUTTERFLY_PYTHON)
  find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
  Python_add_library(_C MODULE WITH_SOABI csrc/python/module.cpp csrc/python/eager.cpp
                     csrc/python/contents.cpp ${objects})
  target_link_libraries(_C PRIVATE raw_settings torch_python)
  target_compile_options(_C PRIVATE ${lightly_optimized})
  # No run path: the package imports torch first, and so uses whichever one the user has.
  set_target_properties(_C PROPERTIES SKIP_BUILD_RPATH ON UNITY_BUILD ON)
  install(TARGETS _C DESTINATION .)
else()
  add_library(torchbutterfly SHARED ${objects})
  target_include_directories(torchbutterfly PUBLIC csrc)
  target_compile_features(torchbutterfly PUBLIC cxx_std_20)
  target_link_libraries(torchbutterfly PUBLIC libtorch PRIVATE raw_settings)
endif()
