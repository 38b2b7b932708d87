# Each target first creates the environment that it needs, in .venv.
PYTHON ?= python3
VENV ?= .venv
# Development uses one release of torch; the package itself accepts a range.
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
ONE_THREAD := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test lint install

demo: $(VENV)/.package
	$(BIN)/microreserve demo

# Tests on public data sets are skipped unless MICRORESERVE_DATA names their folder.
test: install
	$(ONE_THREAD) $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(VENV)/.tools

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/python
	@echo "Installing into $(VENV); the first time, this takes a few minutes."
	$(PIP) '$(TORCH)'
	$(PIP) --editable .
	touch $@

$(VENV)/.tools: $(VENV)/.package
	$(PIP) --editable '.[dev]'
	touch $@
