PYTHON ?= python3
BIN := .venv/bin
SOURCES := pyproject.toml CMakeLists.txt $(wildcard cmake/*) $(shell find csrc -type f)

# Where torch comes from, if not from pip's own index. docs/install.md has the address of the builds without CUDA.
TORCH_INDEX ?=

# Compiling the CUDA kernels takes minutes, which a machine without a card can save.
ifeq ($(shell command -v nvidia-smi),)
export NHT_CUDA_ARCHITECTURES ?= none
endif

# Python compiles only the modules that it imports, which is a small part of what is installed.
PIP_INSTALL := $(BIN)/pip install --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint install

demo: .venv/installed
	$(BIN)/nht demo

# Without npm, the tests that need an outside reader of splats are skipped.
test: install $(if $(shell command -v npm),node_modules/.package-lock.json)
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses logical --maxprocesses 4 --dist worksteal

lint: install node_modules/.package-lock.json
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	find csrc tests -name '*.h' -o -name '*.cpp' -o -name '*.cu' -o -name '*.cuh' | xargs $(BIN)/clang-format --dry-run --Werror
	$(BIN)/mypy
	$(BIN)/lint-imports
	npm run --silent lint

install: .venv/installed .venv/tools

# Editable, so only a change to the native code or the metadata needs another install.
.venv/installed: $(SOURCES)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(if $(TORCH_INDEX),$(PIP_INSTALL) --index-url '$(TORCH_INDEX)' 'torch<2.15' torchvision)
	$(PIP_INSTALL) --editable .
	$(BIN)/python scripts/fetch_libraries.py
	touch $@

# The package is there by now, so pip adds its extras and builds nothing.
.venv/tools: pyproject.toml | .venv/installed
	$(PIP_INSTALL) 'nht-nerfstudio[test,lint]'
	touch $@

# The linter and the type checker of the web page's code, and the outside readers of exported splats.
node_modules/.package-lock.json: package.json package-lock.json
	npm ci --ignore-scripts
