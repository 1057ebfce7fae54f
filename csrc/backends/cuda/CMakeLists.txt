# The ops need no CUDA header, so the tests can link them to the host in place of the device.
sampled_add_glue(sampled_cuda_ops losses.cpp sampling.cpp trust.cpp updates.cpp)
set_target_properties(sampled_cuda_ops PROPERTIES EXCLUDE_FROM_ALL ON)

if(NOT SAMPLED_WITH_CUDA)
  return()
endif()

sampled_add_objects(sampled_cuda_device
  arithmetic.cu
  device.cpp
  draws.cu
)
target_link_libraries(sampled_cuda_device PRIVATE CUDA::toolkit)
target_compile_options(sampled_cuda_device PRIVATE $<$<COMPILE_LANGUAGE:CUDA>:--expt-relaxed-constexpr>)
set_target_properties(sampled_cuda_device PROPERTIES CUDA_ARCHITECTURES "${SAMPLED_CUDA_ARCHITECTURES}"
                                                     CUDA_VISIBILITY_PRESET hidden UNITY_BUILD OFF)
set_source_files_properties(draws.cu PROPERTIES COMPILE_OPTIONS --fmad=false)

# The runtime is static, so that the toolkit's copy never takes the place of the one that torch was built with.
target_sources(sampled PRIVATE $<TARGET_OBJECTS:sampled_cuda_ops> $<TARGET_OBJECTS:sampled_cuda_device>)
target_link_libraries(sampled PRIVATE LibTorch::cuda CUDA::cudart_static)
