# Cross-compiles for aarch64 with Debian's GCC, and runs the tests under qemu-user.
set(CMAKE_SYSTEM_NAME Linux)
set(CMAKE_SYSTEM_PROCESSOR aarch64)
set(CMAKE_CXX_COMPILER aarch64-linux-gnu-g++)
set(CMAKE_C_COMPILER aarch64-linux-gnu-gcc)

# qemu looks for every file under this root first. torch would crash on the host's /proc/cpuinfo.
set(root "${CMAKE_BINARY_DIR}/root")
cmake_host_system_information(RESULT cores QUERY NUMBER_OF_LOGICAL_CORES)
math(EXPR last "${cores} - 1")
file(WRITE "${root}/proc/cpuinfo" "")
foreach(core RANGE ${last})
  file(APPEND "${root}/proc/cpuinfo" "processor : ${core}\nFeatures : fp asimd\nCPU implementer : 0x41\n"
              "CPU architecture : 8\nCPU variant : 0x4\nCPU part : 0xd0c\nCPU revision : 1\n\n")
endforeach()
file(CREATE_LINK /usr/aarch64-linux-gnu/lib "${root}/lib" SYMBOLIC)
# A processor with NEON and without SVE, which qemu emulates slowly.
set(CMAKE_CROSSCOMPILING_EMULATOR qemu-aarch64 -cpu neoverse-n1 -L "${root}")
