PYTHON ?= python3
VENV ?= .venv
NEWEST_PYTHON ?= python3.13
BIN := $(VENV)/bin

.PHONY: demo test test-all test-lowest test-newest campaign lint docs notebooks bench

demo: $(VENV)/.installed
	$(BIN)/jaxbin compare

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow" $(TEST_FLAGS)

test-all: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal $(TEST_FLAGS)
	$(MAKE) notebooks NOTEBOOK_FLAGS=--quick

test-lowest: .venv-lowest/.installed
	.venv-lowest/bin/pytest -n 2 --dist worksteal $(TEST_FLAGS)

test-newest: .venv-newest/.installed
	.venv-newest/bin/pytest -n 2 --dist worksteal -m "not slow" $(TEST_FLAGS)

campaign: $(VENV)/.installed-dev
	$(BIN)/python -m tests.campaign $(CAMPAIGN_FLAGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/site . build/site
	@echo "Open build/site/index.html"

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

# Each lower bound in pyproject.toml becomes an exact version.
.venv-lowest/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	sed -nE 's/^(    |dask = \[)"([A-Za-z0-9-]+)(\[[a-z]+\])?>=([0-9.]+)[",].*/\2==\4/p' $< > .venv-lowest/lowest.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/lowest.txt --editable ".[dev]"
	touch $@

# Python 3.11 stops at JAX 0.10.
.venv-newest/.installed: pyproject.toml
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install --quiet --upgrade jax --editable ".[dev]"
	touch $@
