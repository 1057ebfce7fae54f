find_package(benchmark REQUIRED)

add_executable(sampled_benchmark machine.cpp training.cpp whole_step.cpp)
target_link_libraries(sampled_benchmark PRIVATE sampled::sampled benchmark::benchmark_main ${SAMPLED_OPENMP_RUNTIME})
set_source_files_properties(training.cpp whole_step.cpp PROPERTIES COMPILE_OPTIONS "${SAMPLED_GLUE_OPTIONS}")
set_source_files_properties(machine.cpp PROPERTIES COMPILE_OPTIONS "${OpenMP_CXX_FLAGS};-ffp-contract=fast")
