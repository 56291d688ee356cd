cmake_minimum_required(VERSION 3.20)
project(nht_nerfstudio LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

nanobind_add_module(_native NOMINSIZE
  csrc/bindings/module.cpp csrc/bindings/cpu.cpp csrc/bindings/ray_grid.cpp
  csrc/cpu/binning.cpp csrc/cpu/engine.cpp csrc/cpu/levels.cpp csrc/cpu/threads.cpp
  csrc/cpu/outputs.cpp csrc/cpu/picture_stages.cpp csrc/cpu/step.cpp csrc/cpu/step_loss.cpp)
target_include_directories(_native PRIVATE csrc)
target_link_libraries(_native PRIVATE Threads::Threads)
if(NOT MSVC)
  # These let the compiler vectorise loops that have a root or a comparison in them.
  set_source_files_properties(csrc/cpu/outputs.cpp csrc/cpu/picture_stages.cpp csrc/cpu/step_loss.cpp
    PROPERTIES COMPILE_OPTIONS "-fno-math-errno;-fno-trapping-math")
endif()

# Compiles the CPU kernels for one SIMD level. Further arguments are compiler flags.
function(add_simd_level name lanes)
  add_library(kernels_${name} OBJECT csrc/cpu/kernels.cpp)
  target_include_directories(kernels_${name} PRIVATE csrc)
  target_compile_definitions(kernels_${name} PRIVATE NHT_TARGET=${name} NHT_LANES=${lanes})
  target_compile_options(kernels_${name} PRIVATE ${ARGN})
  if(MSVC OR name STREQUAL "plain")
    target_compile_definitions(kernels_${name} PRIVATE NHT_PLAIN_SIMD)
  endif()
  if(NOT MSVC)
    target_compile_options(kernels_${name} PRIVATE -Wall -Wextra -ffp-contract=fast -fno-math-errno)
  endif()
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND NOT name STREQUAL "plain")
    # This keeps the instructions of a Pack's registers interleaved.
    target_compile_options(kernels_${name} PRIVATE -fno-tree-ter)
    # This keeps structs of Packs in registers. Without it they are copied through memory, eight bytes at a time.
    target_compile_options(kernels_${name} PRIVATE --param=sra-max-scalarization-size-Ospeed=4096)
  endif()
  if(MINGW AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # GCC cannot align Windows' stack for AVX, and yet spills with aligned moves (GCC bug 54412).
    target_compile_options(kernels_${name} PRIVATE -Wa,-muse-unaligned-vector-move)
  endif()
  target_link_libraries(_native PRIVATE kernels_${name})
endfunction()

# The baseline comes first, so that the linker takes any function that the levels share from there.
add_simd_level(baseline 4)
# This level is never chosen by itself. It lets any machine test the plain C++ form and AVX-512's 16-lane layout.
add_simd_level(plain 16 $<$<NOT:$<BOOL:${MSVC}>>:-O1>)

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  target_compile_definitions(_native PRIVATE NHT_X86_LEVELS)
  if(MSVC)
    add_simd_level(avx2 8 /arch:AVX2)
    add_simd_level(avx512 16 /arch:AVX512)
  else()
    add_simd_level(avx2 8 -mavx2 -mfma)
    add_simd_level(avx512 16 -mavx512f -mavx512dq -mavx512bw -mavx512vl -mfma -mprfchw)
  endif()
endif()

include(cmake/cuda.cmake)

# The CUDA rasteriser is compiled once for each entry in the table of the kinds of primitive.
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS csrc/core/kinds.h)
file(READ csrc/core/kinds.h kinds_header)
string(REGEX MATCHALL "KIND\\(\"[^\"]+\", [A-Za-z0-9_]+" kinds "${kinds_header}")
list(TRANSFORM kinds REPLACE "^.*, " "")
set(rasterisers "")
foreach(primitive IN LISTS kinds)
  set(source "${CMAKE_CURRENT_BINARY_DIR}/rasteriser_${primitive}.cu")
  file(CONFIGURE OUTPUT "${source}" CONTENT "#define NHT_PRIMITIVE ${primitive}\n#include \"cuda/rasteriser.cu\"\n")
  list(APPEND rasterisers "${source}")
endforeach()
add_cuda_sources(_native csrc/bindings/cuda.cpp ${rasterisers}
  csrc/cuda/decoder.cu csrc/cuda/photometric.cu csrc/cuda/ray_grid.cu csrc/cuda/update.cu)

install(TARGETS _native LIBRARY DESTINATION nht_nerfstudio)
include(cmake/image.cmake)
