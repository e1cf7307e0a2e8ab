PYTHON ?= python3
BIN := .venv/bin
UV := $(BIN)/uv pip install --quiet --python $(BIN)/python
# PyPI's default torch for Linux brings gigabytes of CUDA. See docs/architecture.md.
TORCH := torch==2.13.0
# The tests run in a shuffled order: the files, and the tests within each.
SEED ?= 1
PYTEST := $(BIN)/pytest -n 2 --random-order-seed=$(SEED)
# An x86-64 processor with AVX, but without fused multiply-add.
OTHER_CPU ?= sandybridge
# uv leaves libraries uncompiled, and the tests start many processes that import them.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint deep mutants certificates other-cpu lowest bench

demo: .venv/.runtime
	$(BIN)/palm demo

test: lint
	$(PYTEST)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

deep: .venv/.dev
	HYPOTHESIS_PROFILE=deep $(PYTEST) -m "slow or not slow"

# Breaks each of some bounds in a copy of the code, and fails unless a test notices.
mutants: .venv/.dev
	$(BIN)/python -m property_tests.mutants

# Certifies and checks random problems, and fails if the checker and the solve disagree.
certificates: .venv/.dev
	$(BIN)/python -m property_tests.certificates $(ARGS)

# Another processor rounds differently. With no features listed, numba takes that processor's own.
other-cpu: .venv/.dev
	NUMBA_CPU_NAME=$(OTHER_CPU) NUMBA_CPU_FEATURES= OPENBLAS_CORETYPE=$(OTHER_CPU) \
		NUMBA_CACHE_DIR=$(CURDIR)/.$(OTHER_CPU)_cache $(PYTEST)

# The oldest versions that pyproject.toml allows, in an environment of their own.
lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/pip install --quiet uv
	.venv-lowest/bin/uv pip install --quiet --python .venv-lowest/bin/python \
		--resolution lowest-direct --editable ".[gurobi,cvxpy,plot,dask]"
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-lowest/numba .venv-lowest/bin/python -m tests.lowest

bench: .venv/.dev
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.torch: | $(BIN)/python
	$(BIN)/pip install --quiet uv
ifeq ($(shell uname -s),Linux)
	$(BIN)/pip install --quiet --no-deps --no-compile "$(TORCH)+cpu" || \
	$(UV) --no-deps --torch-backend cpu "$(TORCH)"
endif
	touch $@

# uv is minutes quicker, but does not read pip's configuration, which some networks need.
.venv/.dev: pyproject.toml .venv/.torch
	$(UV) --editable ".[dev]" "$(TORCH)" || $(BIN)/pip install --quiet --editable ".[dev]" "$(TORCH)"
	touch $@ .venv/.runtime
