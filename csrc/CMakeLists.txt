# Sources that are compiled as one translation unit: LibTorch's headers take longer to read than they do.
function(sampled_add_objects name)
  add_library(${name} OBJECT ${ARGN})
  target_include_directories(${name} PRIVATE "${PROJECT_SOURCE_DIR}/csrc" "${PROJECT_SOURCE_DIR}/csrc/include")
  # Without this, ATen's utility headers include every op.
  target_compile_definitions(${name} PRIVATE AT_PER_OPERATOR_HEADERS)
  target_link_libraries(${name} PRIVATE LibTorch::cpu sampled_threads)
  set_target_properties(${name} PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden
                                           VISIBILITY_INLINES_HIDDEN ON UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
endfunction()

# The same for code that only calls LibTorch.
function(sampled_add_glue name)
  sampled_add_objects(${name} ${ARGN})
  target_compile_options(${name} PRIVATE ${SAMPLED_GLUE_OPTIONS})
endfunction()

foreach(folder IN ITEMS ops nn backends/aten backends/cpu monte_carlo)
  add_subdirectory(${folder})
endforeach()
foreach(unit IN ITEMS ops routed_ops sampling_ops nn aten monte_carlo)
  list(APPEND glue $<TARGET_OBJECTS:sampled_${unit}>)
endforeach()

# The linker keeps the first copy of an inline function, so the objects that run on every processor come first.
add_library(sampled SHARED ${glue} ${SAMPLED_CPU_OBJECTS})
target_include_directories(sampled PUBLIC "$<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>"
                                          "$<INSTALL_INTERFACE:include>")
target_link_libraries(sampled PUBLIC LibTorch::cpu PRIVATE ${SAMPLED_OPENMP_RUNTIME} ${CMAKE_DL_LIBS})
# It names no folder of this machine. Wherever torch is not its neighbour, the program has loaded torch's libraries.
set_target_properties(sampled PROPERTIES INSTALL_RPATH "$ORIGIN/../../torch/lib")
add_subdirectory(backends/cuda)

# What a program links, as TorchSampledConfig.cmake defines it for an installed library.
add_library(sampled_for_programs INTERFACE)
add_library(sampled::sampled ALIAS sampled_for_programs)
target_link_libraries(sampled_for_programs INTERFACE sampled LibTorch::all)
target_link_options(sampled_for_programs INTERFACE
                    "LINKER:--push-state,--no-as-needed,$<TARGET_FILE:sampled>,--pop-state")

add_subdirectory(word2vec)

include(CMakePackageConfigHelpers)
set(config_dir lib/cmake/TorchSampled)
configure_package_config_file("${PROJECT_SOURCE_DIR}/cmake/TorchSampledConfig.cmake.in" TorchSampledConfig.cmake
                              INSTALL_DESTINATION ${config_dir})
write_basic_package_version_file(TorchSampledConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(TARGETS sampled EXPORT TorchSampledTargets LIBRARY DESTINATION lib)
install(DIRECTORY include/sampled DESTINATION include)
install(EXPORT TorchSampledTargets NAMESPACE sampled:: DESTINATION ${config_dir})
install(FILES "${CMAKE_CURRENT_BINARY_DIR}/TorchSampledConfig.cmake"
              "${CMAKE_CURRENT_BINARY_DIR}/TorchSampledConfigVersion.cmake"
              "${PROJECT_SOURCE_DIR}/cmake/FindLibTorch.cmake" DESTINATION ${config_dir})

if(SAMPLED_BUILD_PYTHON)
  add_subdirectory(python)
endif()
