PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmarks

$(BIN)/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

demo: $(BIN)/.installed
	$(BIN)/cirq-eigenphase learn examples/willow_patch.toml

test: $(BIN)/.installed
	$(BIN)/pytest --numprocesses auto --dist worksteal

lint: $(BIN)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(BIN)/.installed
	$(BIN)/pip install --quiet --editable ".[benchmarks]"
	$(BIN)/python benchmarks/run.py
