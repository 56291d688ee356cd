# Finds nvcc, and offers add_cuda_sources(), which does nothing without it. No GPU or driver is needed.
#
# Environment variables:
#   NHT_CUDA_ARCHITECTURES  such as "86" or "80;90" to narrow the list, or "none" for a build without CUDA
#   CUDACXX                 the nvcc to use, if it is not the first in CUDA_HOME, CUDA_PATH, PATH and /usr/local/cuda

# Code for 8.6 also runs on 8.7 and 8.9, that for 10.0 on 10.3, and that for 12.0 on 12.1. The PTX serves all others.
set(NHT_ARCHITECTURES 75 80 86 90 100 120)
if(NOT "$ENV{NHT_CUDA_ARCHITECTURES}" STREQUAL "")
  string(REPLACE "." "" NHT_ARCHITECTURES "$ENV{NHT_CUDA_ARCHITECTURES}")
  string(REGEX REPLACE "[ ,]+" ";" NHT_ARCHITECTURES "${NHT_ARCHITECTURES}")
endif()

set(NHT_NVCC "$ENV{CUDACXX}")
if(NOT NHT_NVCC)
  find_program(NHT_FOUND_NVCC nvcc HINTS ENV CUDA_HOME ENV CUDA_PATH PATH_SUFFIXES bin PATHS /usr/local/cuda)
  set(NHT_NVCC "${NHT_FOUND_NVCC}")
endif()
if(NOT NHT_NVCC OR NHT_ARCHITECTURES STREQUAL "none")
  message(STATUS "Building for the CPU alone")
  function(add_cuda_sources)
  endfunction()
  return()
endif()

set(NHT_WAY_OUT "Set CUDACXX to another nvcc, or NHT_CUDA_ARCHITECTURES=none to build for the CPU alone.")
execute_process(COMMAND "${NHT_NVCC}" --version OUTPUT_VARIABLE NHT_NVCC_VERSION)
string(REGEX MATCH "release ([0-9.]+)" _ "${NHT_NVCC_VERSION}")
set(NHT_NVCC_VERSION "${CMAKE_MATCH_1}")
if(NOT NHT_NVCC_VERSION OR NHT_NVCC_VERSION VERSION_LESS 11.8)
  message(FATAL_ERROR "${NHT_NVCC} is not nvcc 11.8 or newer. ${NHT_WAY_OUT}")
endif()

# An older nvcc does not know the newest cards.
execute_process(COMMAND "${NHT_NVCC}" --list-gpu-code OUTPUT_VARIABLE NHT_KNOWN)
set(NHT_CODES "")
foreach(architecture IN LISTS NHT_ARCHITECTURES)
  if(NHT_KNOWN MATCHES "sm_${architecture}[\r\n]" AND architecture GREATER_EQUAL 70)
    list(APPEND NHT_CODES ${architecture})
  elseif(NOT "$ENV{NHT_CUDA_ARCHITECTURES}" STREQUAL "")
    message(FATAL_ERROR "NHT_CUDA_ARCHITECTURES has '${architecture}', which nvcc ${NHT_NVCC_VERSION} cannot build. "
                        "Give compute capabilities from 7.0 up, such as 86.")
  endif()
endforeach()
list(SORT NHT_CODES COMPARE NATURAL)
list(GET NHT_CODES 0 NHT_OLDEST)
list(TRANSFORM NHT_CODES PREPEND "sm_")
list(JOIN NHT_CODES "," NHT_CODES)

set(CMAKE_CUDA_COMPILER "${NHT_NVCC}")
set(CMAKE_CUDA_ARCHITECTURES OFF)
# nvcc from PyPI keeps its libraries in lib, but looks in lib64.
get_filename_component(NHT_CUDA_ROOT "${NHT_NVCC}/../.." ABSOLUTE)
if(EXISTS "${NHT_CUDA_ROOT}/lib/libcudart_static.a")
  string(APPEND CMAKE_CUDA_FLAGS_INIT " -L\"${NHT_CUDA_ROOT}/lib\"")
endif()
message(STATUS "Building for ${NHT_CODES} with ${NHT_NVCC}. If that fails: ${NHT_WAY_OUT}")
enable_language(CUDA)

# The kernels use nothing newer than the oldest card, so one PTX feeds every architecture, which halves the build.
function(add_cuda_sources target)
  target_sources(${target} PRIVATE ${ARGN})
  # The static runtime looks for the driver only when it is first called, so the module imports on any machine.
  set_target_properties(${target} PROPERTIES
    CUDA_RUNTIME_LIBRARY Static CUDA_ARCHITECTURES OFF CUDA_STANDARD 17 CUDA_VISIBILITY_PRESET hidden)
  target_compile_definitions(${target} PRIVATE $<$<COMPILE_LANGUAGE:CUDA>:NHT_TARGET=cuda>)
  string(REPLACE "," " " codes "${NHT_CODES}")
  target_compile_definitions(${target} PRIVATE "NHT_CUDA_BUILD=\"nvcc ${NHT_NVCC_VERSION} for ${codes} and PTX\"")
  set(flags --use_fast_math -arch=compute_${NHT_OLDEST} -code=${NHT_CODES},compute_${NHT_OLDEST})
  list(APPEND flags ${NHT_KERNEL_FLAGS})  # Unlike CUDAFLAGS, these do not reach CMake's own test of the compiler.
  target_compile_options(${target} PRIVATE "$<$<COMPILE_LANGUAGE:CUDA>:${flags}>")
endfunction()
