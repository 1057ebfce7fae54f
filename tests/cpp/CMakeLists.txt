if(SAMPLED_GTEST_SOURCE)  # For a target that the system's GoogleTest was not built for.
  set(INSTALL_GTEST OFF)
  add_subdirectory("${SAMPLED_GTEST_SOURCE}" googletest EXCLUDE_FROM_ALL)
  target_compile_options(gtest PRIVATE -w)
  target_compile_options(gmock PRIVATE -w)
else()
  find_package(GTest REQUIRED)
endif()

function(sampled_add_test name)
  add_executable(${name} ${ARGN})
  target_link_libraries(${name} PRIVATE GTest::gmock GTest::gtest_main)
  target_compile_options(${name} PRIVATE -O0)
  add_test(NAME ${name} COMMAND ${name})
endfunction()

if(SAMPLED_BUILD_EXAMPLES)  # Those make sure of ICU.
  find_package(ZLIB REQUIRED)
  sampled_add_test(text_test text_test.cpp)
  target_link_libraries(text_test PRIVATE sampled_text ZLIB::ZLIB)
endif()

sampled_add_test(sampled_test
  checkpoints_test.cpp
  defaults_test.cpp
  layers_test.cpp
  linear_cross_entropy_test.cpp
  monte_carlo_test.cpp
  ops_test.cpp
  optim_test.cpp
  towers_test.cpp
  twins_test.cpp
)
target_link_libraries(sampled_test PRIVATE sampled)
target_compile_definitions(sampled_test PRIVATE SAMPLED_TEST_DATA="${PROJECT_SOURCE_DIR}/tests/data")
# One translation unit reads LibTorch's headers once.
set_target_properties(sampled_test PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)

# The simulated device would be the accelerator of every test in its program, so `make test-device` runs this one.
add_executable(device_test EXCLUDE_FROM_ALL device_test.cpp)
target_link_libraries(device_test PRIVATE sampled simulated_device GTest::gmock GTest::gtest_main)
target_compile_options(device_test PRIVATE -O0)
