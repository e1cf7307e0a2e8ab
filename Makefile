PYTHON ?= python3
BIN := .venv/bin
# PyPI's default torch for Linux brings gigabytes of CUDA. See docs/architecture.md.
TORCH := torch==2.13.0

.PHONY: demo test lint deep lowest bench

demo: .venv/.runtime
	$(BIN)/palm demo

test: lint
	$(BIN)/pytest -n 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

deep: .venv/.dev
	HYPOTHESIS_PROFILE=deep $(BIN)/pytest -n 2 -m "slow or not slow"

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
ifeq ($(shell uname -s),Linux)
	$(BIN)/pip install --quiet --no-deps "$(TORCH)+cpu" || \
	($(BIN)/pip install --quiet uv && \
	 $(BIN)/uv pip install --python $(BIN)/python --no-deps --torch-backend cpu "$(TORCH)")
endif
	touch $@

.venv/.dev: pyproject.toml .venv/.torch
	$(BIN)/pip install --quiet --editable ".[dev]" "$(TORCH)"
	touch $@ .venv/.runtime
