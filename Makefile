PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -n 2 --dist loadfile

.PHONY: demo test slow examples test-all quick lint notebooks benchmark campaign

demo: $(VENV)/.core
	$(BIN)/trajrob paper

test: $(VENV)/.dev
	$(PYTEST) -m "not slow and not example and not long"

slow: $(VENV)/.dev
	$(PYTEST) -m "(slow or example) and not long"

examples: $(VENV)/.dev
	$(PYTEST) -m example

test-all: $(VENV)/.dev
	$(PYTEST)
	$(MAKE) notebooks

# The wheel, outside the checkout: every public function once.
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
