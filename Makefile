# Each target installs what it needs into .venv, so any one of them works in a fresh clone.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test bench

demo: .venv/.with-base
	$(BIN)/gpujl demo

test: .venv/.with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto

bench: .venv/.with-bench
	$(BIN)/pytest -q bench

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.$(if $(filter base,$*),,[$*])'
	touch $@
