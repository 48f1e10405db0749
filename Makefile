PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint benchmarks

demo: .venv/examples.installed
	$(BIN)/jaxvol demo

test: .venv/dev.installed
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadgroup

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-slow: .venv/dev.installed
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadgroup -m slow

benchmarks: .venv/dev.installed
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'jaxvol needs Python 3.11+')"
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
