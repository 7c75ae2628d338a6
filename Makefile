PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-lowest lint trials

demo: .venv/package
	$(BIN)/splitting-diffusers demo

test: .venv/installed
	$(BIN)/python -m pytest -n 2 --dist worksteal -q

test-lowest: .venv-lowest/installed
	.venv-lowest/bin/python -m pytest -q $(or $(TESTS),-n 2)

trials: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.trials --workers 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/package: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt torch==2.13.0
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	touch $@

# The tests use azula's samplers alone. Its models ask for torchvision, which does not load beside this torch.
.venv/installed: .venv/package
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --no-deps azula
	touch $@

# Every "name>=version" of pyproject.toml becomes "name==version".
.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	grep -oE '"[a-z-]+>=[0-9.]+' pyproject.toml | grep -v setuptools | sed 's/"//; s/>=/==/' > .venv-lowest/constraints.txt
	.venv-lowest/bin/python -m pip install --quiet --no-compile --constraint .venv-lowest/constraints.txt --editable ".[dev]"
	touch $@
