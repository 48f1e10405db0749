PYTHON ?= python3
VENV ?= .venv
# Further requirements, such as 'jax==0.10.*', for an environment that is being made.
PINS ?=
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint benchmarks docs outputs

demo: $(VENV)/examples.installed
	$(BIN)/jaxvol demo

test: $(VENV)/dev.installed
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadgroup

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-slow: $(VENV)/dev.installed
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadgroup -m slow

benchmarks: $(VENV)/dev.installed
	$(BIN)/python -m benchmarks

docs: $(VENV)/docs.installed
	$(BIN)/python -m docs.tools.reference
	$(BIN)/mkdocs build --strict

outputs: $(VENV)/dev.installed
	$(BIN)/python -m docs.tools.outputs

$(BIN)/python:
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'jaxvol needs Python 3.11+')"
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]" $(PINS)
	touch $@
