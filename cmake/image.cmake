# The module nht_nerfstudio._mesh, for 2D images. It is apart from _native, so that each builds without the other.
nanobind_add_module(_mesh NOMINSIZE NB_DOMAIN nht_mesh
  csrc/image/module.cpp csrc/image/cpu.cpp csrc/image/delaunay.cpp csrc/cpu/threads.cpp)
target_include_directories(_mesh PRIVATE csrc)
target_link_libraries(_mesh PRIVATE Threads::Threads)

set_property(SOURCE csrc/image/cpu.cpp PROPERTY COMPILE_DEFINITIONS NHT_TARGET=baseline NHT_LANES=4)
if(MSVC)
  set_property(SOURCE csrc/image/cpu.cpp APPEND PROPERTY COMPILE_DEFINITIONS NHT_PLAIN_SIMD)
else()
  # Without fused multiply-adds, x86-64 and aarch64 round alike.
  set_property(SOURCE csrc/image/cpu.cpp PROPERTY COMPILE_OPTIONS -Wall -Wextra -ffp-contract=off)
endif()

add_cuda_sources(_mesh csrc/image/cuda_bindings.cpp csrc/image/kernels.cu)
install(TARGETS _mesh LIBRARY DESTINATION nht_nerfstudio)
