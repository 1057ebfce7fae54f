# Every target sets up what it needs: system packages, .venv and build/.

$(if $(word 2,$(CURDIR)),$(error make cannot work in a folder whose path has a space: $(CURDIR)))

PYTHON ?= python3
JOBS ?= $(shell getconf _NPROCESSORS_ONLN)
BIN := $(CURDIR)/.venv/bin
PACKAGE := $(CURDIR)/torch_ext/torch_sampled

# Lets ccache share objects between checkouts.
export CCACHE_BASEDIR ?= $(CURDIR)

# ATen takes ATEN_CPU_CAPABILITY at its word, so the tests may name only those that this processor has.
LOWER_CAPABILITIES = $$($(BIN)/python -c 'import torch; \
  print({"AVX512": "avx2 default", "AVX2": "default"}.get(torch.backends.cpu.get_cpu_capability(), ""))')
OP_TESTS = $(wildcard tests/python/*/test_op_*.py)
# Without those that take long, or need more than the package.
LAYER_TESTS = $(filter-out %_compile.py %_other_packages.py %_pairs.py %_twins.py,$(wildcard tests/python/layers/test_*.py))
CXX_SOURCES = $$(find benchmarks csrc examples tests -name '*.cpp' -o -name '*.h' -o -name '*.cu' -o -name '*.cuh')

# The CUDA kernels take a while to compile, so build/ has them only where there is a GPU to run them.
SAMPLED_CUDA ?= $(shell nvidia-smi -L 2>/dev/null | grep -q '^GPU' && echo AUTO || echo OFF)

.PHONY: all package cuda example test test-slow test-kernels test-install bench lint format sanitize clean
.PHONY: report wheel test-clang test-aarch64 test-recipes test-device test-oldest

all: package
	cmake --build build -j $(JOBS)

# The library and the Python package, which .venv imports from torch_ext/.
package: .venv/installed build/build.ninja
	cmake --build build -j $(JOBS) --target sampled _C
	cmake --install build >/dev/null

# Of .venv it needs only torch, and it leaves the Python package out.
example: build/build.ninja
	cmake --build build -j $(JOBS) --target language_model
	build/examples/language_model

test: all
	ctest --test-dir build --output-on-failure
	$(BIN)/python -m pytest -m 'not slow'

test-slow: all
	$(BIN)/python -m pytest -m slow
	for capability in $(LOWER_CAPABILITIES); do \
	  ATEN_CPU_CAPABILITY=$$capability $(BIN)/python -m pytest $(OP_TESTS) || exit; done

# The tests of the ops, layers, samplers and optimizers on the simulated device.
test-device: package
	cmake --build build -j $(JOBS) --target simulated_device device_test
	build/tests/cpp/device_test
	$(BIN)/python -m pytest --device=sim

# The quick tests on the oldest torch that is accepted, in an environment and a build of their own.
test-oldest: build/oldest/installed
	PYTHON=build/oldest/bin/python JOBS=$(JOBS) scripts/gpu test test-cpu

build/oldest/installed: requirements-dev.txt
	PYTHON=$(PYTHON) scripts/system-packages
	test -x $(@D)/bin/python || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -r $< "$$(sed -n 's/^torch>=\(.*\)/torch==\1.*/p' $<)"
	touch $@

test-install: package
	$(BIN)/python -m pytest tests/install

# The docs' recipes for RecTools and RePlay, against those packages.
test-recipes: package build/recipes/installed
	build/recipes/bin/python -m pytest tests/recipes

# They need older numpy, pandas and Lightning than .venv has, and borrow the rest from it.
build/recipes/installed: tests/recipes/requirements.txt | .venv/installed
	$(BIN)/python -m venv $(@D)
	$(BIN)/python -c 'import site; print(site.getsitepackages()[0], "$(CURDIR)/torch_ext", sep="\n")' \
	  > "$$($(@D)/bin/python -c 'import site; print(site.getsitepackages()[0])')/borrowed.pth"
	$(@D)/bin/python -m pip install -r $<
	touch $@

# WHEEL_PYTHON names another Python, whose torch the wheel is for.
wheel: | .venv/installed
	scripts/wheel $(or $(WHEEL_PYTHON),$(BIN)/python)

# TENSORFLOW names another Python to take TensorFlow from.
bench: all
	build/benchmarks/sampled_benchmark --benchmark_min_time=0.3
	$(BIN)/python benchmarks/compare/run.py build/benchmarks/sampled_benchmark $(if $(TENSORFLOW),--tensorflow $(TENSORFLOW))
	$(BIN)/python benchmarks/compare/linear_cross_entropy.py
	$(BIN)/python benchmarks/compare/steps.py --suite build/benchmarks/sampled_benchmark
	$(BIN)/python benchmarks/compare/heads.py
	$(BIN)/python benchmarks/compare/layers.py
	$(BIN)/python benchmarks/compare/precisions.py
	$(BIN)/python benchmarks/compare/counts.py

# Checks and times the GPU, or without one the CPU. WORKLOADS names some to race in place of all.
report: | .venv/installed
	PYTHON=$(BIN)/python JOBS=$(JOBS) scripts/gpu report race

lint: .venv/lint-installed build/build.ninja
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)
	$(BIN)/ruff format --check
	$(BIN)/ruff check
	$(BIN)/mypy
	$(BIN)/python scripts/imports.py
	ninja -C build build.ninja
	$(BIN)/python scripts/includes.py build
	$(BIN)/python scripts/tidy.py build

# The site, in build/docs. A warning fails it, and so does a broken link within the project.
.PHONY: docs
docs: package .venv/docs-installed
	scripts/system-packages doxygen
	rm -rf build/docs build/doxygen && mkdir -p build/doxygen
	doxygen docs/Doxyfile
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs . build/docs

format: .venv/lint-installed
	$(BIN)/clang-format -i $(CXX_SOURCES)
	$(BIN)/ruff format

sanitize: | .venv/installed
	cmake -S . -B build/sanitize -G Ninja -DPython_EXECUTABLE=$(BIN)/python -DCMAKE_BUILD_TYPE=Debug -DSAMPLED_CUDA=OFF \
	  -DCMAKE_CXX_COMPILER_LAUNCHER="$$(command -v ccache)" -DSAMPLED_BUILD_EXAMPLES=ON -DSAMPLED_BUILD_TESTS=ON \
	  -DCMAKE_CXX_FLAGS_DEBUG="-g1 -fsanitize=address,undefined -fno-sanitize-recover=all"
	cmake --build build/sanitize -j $(JOBS) --target sampled_test text_test
	ctest --test-dir build/sanitize --output-on-failure
	TORCH_SAMPLED_EMULATE_BFLOAT16=1 ctest --test-dir build/sanitize --output-on-failure -R sampled_test
	for capability in $(LOWER_CAPABILITIES); do \
	  ATEN_CPU_CAPABILITY=$$capability ctest --test-dir build/sanitize --output-on-failure -R sampled_test || exit; done

# The package with the CUDA kernels, in build/cuda, with or without a GPU. It borrows build/ for the time, whose CPU
# objects it shares.
cuda: .venv/installed build/build.ninja
	trap 'cmake -B build -DSAMPLED_CUDA=$(SAMPLED_CUDA) >/dev/null' EXIT; trap exit INT TERM; \
	  cmake -B build -DSAMPLED_CUDA=ON -DCMAKE_CUDA_FLAGS=--keep && \
	  cmake --build build -j $(JOBS) --target sampled _C && rm -rf build/cuda && \
	  cmake --install build --prefix build/cuda/torch_sampled >/dev/null
	cd torch_ext && find torch_sampled -name '*.py' ! -name _version.py | tar cf - -T - | tar xf - -C ../build/cuda
	PYTHONPATH=build/cuda $(BIN)/python tests/cuda/check_build.py build/arithmetic*.ptx

# The tests of the ops, on the CPU, through the kernels of other devices and of processors that multiply in bfloat16.
test-kernels: package
	cmake --build build -j $(JOBS) --target cuda_on_host
	$(BIN)/python -m pytest --portable $(filter-out %_sgd.py,$(OP_TESTS)) tests/python/functional/test_errors.py
	$(BIN)/python -m pytest --cuda-on-host $(filter-out %_sgd.py,$(OP_TESTS)) tests/python/backends/test_cuda_on_host.py
	TORCH_SAMPLED_EMULATE_BFLOAT16=1 $(BIN)/python -m pytest -m 'not slow' $(OP_TESTS) $(LAYER_TESTS) \
	  tests/python/backends/test_bfloat16_products.py

# $(call test_build,NAME,OPTIONS) builds the library in build/NAME, where a warning is an error, and runs the C++ tests.
test_build = cmake -S . -B build/$(1) -G Ninja -DSAMPLED_CUDA=OFF -DSAMPLED_BUILD_TESTS=ON -DCMAKE_CXX_FLAGS=-Werror $(2) && \
  cmake --build build/$(1) -j $(JOBS) && ctest --test-dir build/$(1) --output-on-failure

test-clang: | .venv/installed
	scripts/system-packages clang-19
	$(call test_build,clang,-DCMAKE_CXX_COMPILER=clang++-19 -DPython_EXECUTABLE=$(BIN)/python)

test-aarch64: build/aarch64/site
	scripts/system-packages g++-aarch64-linux-gnu qemu-user googletest
	$(call test_build,aarch64,--toolchain cmake/aarch64.cmake -DLibTorch_ROOT=$(CURDIR)/$</torch \
	  -DSAMPLED_GTEST_SOURCE=/usr/src/googletest)

# The aarch64 wheels of .venv's torch, and of the two CUDA libraries that its CPU library loads.
build/aarch64/site: | .venv/installed
	$(BIN)/python -m pip install --no-deps --no-compile --target $@ \
	  $(addprefix --platform manylinux_2_,$(addsuffix _aarch64,17 25 28)) --platform manylinux2014_aarch64 \
	  $$($(BIN)/python -m pip list --format freeze | grep -E '^(torch|nvidia.cuda.(cupti|runtime))==' | cut -d+ -f1)

clean:
	rm -rf build build-wheel $(addprefix torch_ext/torch_sampled/,*.so _version.py bin include lib)

.venv/torch-installed:
	PYTHON=$(PYTHON) scripts/system-packages
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --constraint requirements-dev.txt torch
	touch $@

.venv/installed: requirements-dev.txt | .venv/torch-installed
	$(BIN)/python -m pip install -r $<
	echo $(CURDIR)/torch_ext > "$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')/torch_sampled.pth"
	touch $@

.venv/lint-installed .venv/docs-installed: .venv/%-installed: requirements-%.txt | .venv/installed
	$(BIN)/python -m pip install -r $<
	touch $@

build/build.ninja: | .venv/torch-installed
	PYTHON=$(PYTHON) scripts/system-packages
	cmake -S . -B build -G Ninja -DPython_EXECUTABLE=$(BIN)/python -DCMAKE_INSTALL_PREFIX=$(PACKAGE) \
	  -DCMAKE_CXX_COMPILER_LAUNCHER="$$(command -v ccache)" -DSAMPLED_BUILD_PYTHON=ON -DSAMPLED_CUDA=$(SAMPLED_CUDA) \
	  -DSAMPLED_BUILD_EXAMPLES=ON -DSAMPLED_BUILD_TESTS=ON -DSAMPLED_BUILD_BENCHMARKS=ON
