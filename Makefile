# Each target does its own set-up, in .venv.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
SECOND := $(CURDIR)/.venv-second/bin
export PATH := $(BIN):$(PATH)

NATIVE := $(sort $(shell find csrc -name '*.cpp' -o -name '*.h'))
# Code on pointers includes little. All else includes LibTorch, and is checked as one unit.
ON_POINTERS := $(wildcard csrc/architecture/*.cpp csrc/support/*.cpp csrc/*/cpu/*.cpp)
ON_TENSORS := $(filter-out $(ON_POINTERS),$(filter %.cpp,$(NATIVE)))
DIST ?= dist
OTHER_NATIVE := $(wildcard tests/builds/*.cpp examples/cpp/*.cpp)

.PHONY: demo test lint test-builds test-second wheel

demo: .venv/built
ifdef PHOTOS
	mkdir -p build
	$(BIN)/torchbutterfly compress google/vit-base-patch16-224 build/small-vit --force \
		--keep 0.5 --calibration "$$PHOTOS"
else
	$(BIN)/python examples/compress_vit.py
endif

test: .venv/for-tests
	$(BIN)/pytest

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

# Other instruction sets and devices, sanitizers, the oldest dependencies and ways to install.
# It needs qemu, Bochs, clang and a cross compiler.
test-builds: .venv/for-tests
	$(BIN)/pytest tests/builds

# A second PyTorch release, with timm and torchvision. It installs the last commit from a git URL,
# with build isolation and, for time's sake, no optimization.
# That PyTorch is a CUDA build of several GB.
test-second:
	test -x $(SECOND)/python || $(PYTHON) -m venv .venv-second
	$(SECOND)/pip install -q --no-compile torch==2.14.1 torchvision==0.29.1
	$(SECOND)/pip install -q --no-compile -U pip transformers timm peft 'torch-structured==1.3.*' hypothesis pytest
	CMAKE_BUILD_TYPE=None PATH="$(SECOND):$(subst $(BIN):,,$(PATH))" $(SECOND)/pip install -q \
		--use-feature=venv-isolation "git+file://$(CURDIR)"
	$(SECOND)/python -I -c 'import torchbutterfly as t; assert "2.14" in t.build_info()["torch"]'
	$(SECOND)/pytest tests/second_environment \
		$(foreach part,transformers attention operators layers weighted,tests/test_$(part).py)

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
	$(BIN)/pip install -q $(PIP_FLAGS) torch==2.13.0 'setuptools>=77' wheel cmake ninja
	touch $@

.venv/built: .venv/tools $(NATIVE) CMakeLists.txt setup.py pyproject.toml
	@echo 'Building: the first time takes a few minutes.'
	$(BIN)/pip install -q $(PIP_FLAGS) --no-build-isolation -e '.[examples]'
	touch $@

.venv/for-tests: .venv/built
	$(BIN)/pip install -q $(PIP_FLAGS) --no-build-isolation -e '.[test,lint]'
	touch $@
