PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint trials

demo: .venv/installed
	$(BIN)/splitting-diffusers demo

test: .venv/installed
	$(BIN)/python -m pytest -n 2 -q

trials: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.trials --workers 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt torch==2.13.0
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
