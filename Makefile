# Each target first sets up the environment in .venv, if it is not there.
ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := .venv/Scripts
else
PYTHON ?= python3
BIN := .venv/bin
endif
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# Two test processes with one thread each.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal

.PHONY: demo test test-slow test-bounds test-threads lint format docs

demo: .venv/installed
	$(BIN)/ratorch solve street --out runs/demo/canyon.npz --plot runs/demo/canyon.png
	$(BIN)/ratorch compare narrow --out runs/demo/compare

test: .venv/installed-dev
	$(PYTEST) -m "not slow"

test-slow: .venv/installed-dev
	$(PYTEST) -m slow

# The kernels' tests, with every load and store checked. See docs/explanation/compiler.md.
test-bounds: .venv/installed-dev
	RATORCH_CHECK_BOUNDS=1 $(PYTEST) tests/backends/test_twins.py tests/cells/test_search.py

# The solvers' tests, with several threads as users have them.
test-threads: .venv/installed-dev
	OMP_NUM_THREADS=2 $(BIN)/pytest --quiet -m "not slow" tests/solvers

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

format: .venv/installed-dev
	$(BIN)/ruff check --fix-only --quiet .
	$(BIN)/ruff format --quiet .

docs: .venv/installed-docs
	$(BIN)/mkdocs build --strict

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) torch==2.13.0
	$(PIP) --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(PIP) --editable ".[dev]"
	touch $@

.venv/installed-docs: .venv/installed
	$(PIP) --editable ".[docs]"
	touch $@
