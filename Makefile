# Each target first sets up the environment in .venv, if it is not there.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
# On all cores, unlike pip. Some packages ship files that are not meant to compile.
BYTE_COMPILE := $(BIN)/python -m compileall -qq -j 0 -x '/tests?/' .venv/lib >/dev/null 2>&1 || true

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/ratorch solve street --out runs/demo/canyon.npz --plot runs/demo/canyon.png
	$(BIN)/ratorch compare narrow --out runs/demo/compare

test: .venv/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) torch==2.13.0
	$(PIP) --editable .
	$(BYTE_COMPILE)
	touch $@

.venv/installed-dev: .venv/installed
	$(PIP) --editable ".[dev]"
	$(BYTE_COMPILE)
	touch $@
