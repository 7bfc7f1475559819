PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test examples quick lint notebooks benchmark campaign

demo: $(VENV)/.core
	$(BIN)/trajrob paper

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not long"

examples: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadfile -m long

# The wheel, outside the checkout: the README's first example, and a few tests of each part.
quick:
	.ci/quick $(PYTHON)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/run.py $(NOTEBOOKS)

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.run --json benchmark.json

campaign: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.campaign

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
