# Each target does its own set-up, in .venv.
PYTHON ?= python3
OLDEST_CHECK_PYTHON ?= python3.12
WORKERS ?= 2
BIN := $(CURDIR)/.venv/bin
SECOND := $(CURDIR)/.venv-second/bin
CALLERS_PATH := $(PATH)
export PATH := $(BIN):$(PATH)

# Python compiles only the modules that are imported, and each of them once.
INSTALL := install -q --no-compile
unexport PYTHONDONTWRITEBYTECODE

# Tests are too small to keep two threads busy, so each core gets a process. Tests of threads ask
# for more, and a thread that waits must then give up its core.
IN_PARALLEL := OMP_NUM_THREADS=1 OMP_WAIT_POLICY=PASSIVE $(BIN)/pytest -n $(WORKERS) --dist worksteal

NATIVE := $(sort $(shell find csrc -name '*.cpp' -o -name '*.h'))
# Code on pointers includes little. All else includes LibTorch, and is checked as one unit.
ON_POINTERS := $(wildcard csrc/architecture/*.cpp csrc/support/*.cpp csrc/*/cpu/*.cpp)
ON_TENSORS := $(filter-out $(ON_POINTERS),$(filter %.cpp,$(NATIVE)))
DIST ?= dist
OTHER_NATIVE := $(wildcard tests/builds/*.cpp tests/gpu/*.cpp examples/cpp/*.cpp)

.PHONY: demo test test-quality lint test-builds test-oldest test-second test-gpu wheel

demo: .venv/built
ifdef PHOTOS
	mkdir -p build
	$(BIN)/torchbutterfly compress google/vit-base-patch16-224 build/small-vit --force \
		--keep 0.5 --calibration "$$PHOTOS"
else
	$(BIN)/python examples/optimize_digits.py
endif

test: .venv/for-tests
	$(IN_PARALLEL) -m 'not quality'

# Whole pretrained models at the normal effort, on all threads.
test-quality: .venv/for-tests
	$(BIN)/pytest -m quality tests/test_real_models.py

lint: .venv/for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE) $(OTHER_NATIVE)
	printf '#include "../%s"  // NOLINT(bugprone-suspicious-include)\n' $(ON_TENSORS) > build/on_tensors.cpp
	printf '%s\n' build/on_tensors.cpp $(ON_POINTERS) $(OTHER_NATIVE) | \
		xargs -P 2 -I FILE $(BIN)/clang-tidy --quiet FILE -- -std=c++20 -Wall -Wextra -Icsrc \
		-isystem "$$($(BIN)/python -c 'import sysconfig as s; print(s.get_path("include"))')" \
		-isystem $(BIN)/../lib/python3*/site-packages/torch/include

# Other instruction sets and devices, sanitizers and ways to install.
# It needs qemu, Bochs and a cross compiler.
test-builds: .venv/for-tests
	$(IN_PARALLEL) tests/builds --ignore tests/builds/test_oldest.py

# The sdist, built by clang, with the oldest PyTorch and dependencies, on another Python.
test-oldest: .venv/for-tests .venv-second/torch
	OLDEST_CHECK_PYTHON="$(OLDEST_CHECK_PYTHON)" $(BIN)/pytest tests/builds/test_oldest.py

# A newer PyTorch, with timm and torchvision. It installs the last commit from a git URL,
# with build isolation and, for time's sake, no optimization.
test-second: .venv-second/torch
	$(SECOND)/pip $(INSTALL) -U pip transformers timm peft 'torch-structured==1.3.*' hypothesis pytest
	CMAKE_BUILD_TYPE=None PATH="$(SECOND):$(CALLERS_PATH)" $(SECOND)/pip install -q \
		--use-feature=venv-isolation "git+file://$(CURDIR)"
	$(SECOND)/python -I -c 'import torchbutterfly as t; assert "2.14" in t.build_info()["torch"]'
	$(SECOND)/pytest tests/second_environment \
		$(foreach part,transformers attention operators layers weighted,tests/test_$(part).py)

# Builds against the PyTorch that is there, with no network. docs/gpu.md lists the steps.
test-gpu:
	PATH="$(CALLERS_PATH)" PYTHON="$(PYTHON)" tests/gpu/check.sh $(STEPS)

# For machines with no compiler. PyTorch's own libraries stay out of it.
wheel: .venv/for-tests
	rm -rf build/wheel build/lib.* build/bdist.*
	TORCHBUTTERFLY_TAG_WHEEL=1 $(BIN)/pyproject-build -q --no-isolation --wheel --outdir build/wheel
	rm -rf torchbutterfly.egg-info
	$(BIN)/auditwheel repair --strip --wheel-dir $(DIST) --exclude 'libtorch*' --exclude libc10.so \
		build/wheel/*.whl

# The exact pin, because a bare `torch` may bring gigabytes of CUDA.
.venv/tools:
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip $(INSTALL) torch==2.13.0 'setuptools>=77' wheel cmake ninja
	touch $@

.venv/built: .venv/tools $(NATIVE) CMakeLists.txt setup.py pyproject.toml
	@echo 'Building: the first time takes a few minutes.'
	$(BIN)/pip $(INSTALL) --no-build-isolation -e '.[examples]'
	touch $@

.venv/for-tests: .venv/built
	$(BIN)/pip $(INSTALL) --no-build-isolation -e '.[test,lint]'
	touch $@

# A CUDA build of several GB.
.venv-second/torch:
	test -x $(SECOND)/python || $(PYTHON) -m venv .venv-second
	$(SECOND)/pip $(INSTALL) torch==2.14.1 torchvision==0.29.1
	touch $@
