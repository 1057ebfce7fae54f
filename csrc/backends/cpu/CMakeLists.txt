# Compiled once, for every processor.
sampled_add_objects(sampled_cpu
  alias_table.cpp
  bfloat16_product.cpp
  dispatch.cpp
  exact.cpp
  layered_draw.cpp
  losses.cpp
  memory.cpp
  routed.cpp
  sample_order.cpp
  sampling.cpp
  scaled_input.cpp
  segments.cpp
  sgd.cpp
  tiled_draw.cpp
  updates.cpp
)

# Compiled once per instruction set; dispatch.h chooses among the copies at run time.
set(kernels
  kernels/block_draw.cpp
  kernels/block_loss.cpp
  kernels/block_upkeep.cpp
  kernels/cross_entropy.cpp
  kernels/lazy_update.cpp
  kernels/loss_backward.cpp
  kernels/loss_forward.cpp
  kernels/matmul.cpp
  kernels/matmul_bfloat16.cpp
  kernels/ranking.cpp
  kernels/scaling.cpp
  kernels/scores.cpp
  kernels/sgd.cpp
)

# Code that does not vectorise gains nothing from -O3, and takes half as long again to compile.
target_compile_options(sampled_cpu PRIVATE $<$<CONFIG:Release>:-O2>)

set(instruction_sets DEFAULT)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  list(APPEND instruction_sets AVX2 AVX512)
  # Here the baseline serves only processors from before 2013, and compiles in half the time this way.
  set(flags_DEFAULT $<$<CONFIG:Release>:-O2>)
endif()
set(flags_AVX2 -mavx2 -mfma -mf16c)
set(flags_AVX512 ${flags_AVX2} -mavx512f -mavx512bw -mavx512vl -mavx512dq)
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  # GCC 12 warns about the undefined operands inside its own AVX-512 intrinsics.
  list(APPEND flags_AVX512 -Wno-uninitialized -Wno-maybe-uninitialized)
  # It notes that GCC 4.6 changed how the baseline's vectors are passed. None leaves its unit.
  list(APPEND flags_DEFAULT -Wno-psabi)
  # It takes a source that a unit includes for a header, where an anonymous namespace would be a mistake.
  add_compile_options(-Wno-subobject-linkage)
endif()

set(objects $<TARGET_OBJECTS:sampled_cpu>)
foreach(isa IN LISTS instruction_sets)
  sampled_add_objects(sampled_kernels_${isa} ${kernels})
  target_compile_definitions(sampled_kernels_${isa} PRIVATE CPU_CAPABILITY=${isa} CPU_CAPABILITY_${isa})
  target_compile_options(sampled_kernels_${isa} PRIVATE ${flags_${isa}} -fno-math-errno -fno-trapping-math)
  list(APPEND objects $<TARGET_OBJECTS:sampled_kernels_${isa}>)
endforeach()
set(SAMPLED_CPU_OBJECTS ${objects} PARENT_SCOPE)
