PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test campaign lint notebooks bench

demo: $(VENV)/.installed
	$(BIN)/jaxbin compare

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

campaign: $(VENV)/.installed-dev
	$(BIN)/python -m tests.campaign $(CAMPAIGN_FLAGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" python notebooks/run.py $(NOTEBOOK_FLAGS)

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks $(BENCH_FLAGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
