PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
EXPERIMENTS := ams2008 nonsimilar_gaps ams2004 ams2004_table1 mills learned moreira mikusheva multivariate sizes
NOTEBOOKS := $(wildcard notebooks/*.ipynb)

.PHONY: run test test-slow lint notebooks check-install experiments $(EXPERIMENTS) moreira-all mills-all yogo bench

run: $(VENV)/.installed
	$(BIN)/ivjax envelope --out results

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.installed-dev
	$(BIN)/python .ci/run_notebooks.py $(NOTEBOOKS)

check-install: $(VENV)/.installed-dev
	bash .ci/check-install $(BIN)/python

experiments: $(EXPERIMENTS) $(if $(YOGO),yogo)
	$(if $(YOGO),,@echo "Skipped the figures that need Yogo's data; add YOGO=folder to make them.")

$(EXPERIMENTS): $(VENV)/.installed
	$(BIN)/python experiments/$@.py

moreira-all mills-all: %-all: $(VENV)/.installed
	$(BIN)/python experiments/$*.py --all --out results

yogo: $(VENV)/.installed
	$(BIN)/python experiments/yogo.py "$(YOGO)"

bench: $(VENV)/.installed-dev
	$(BIN)/python experiments/benchmark.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ivjax needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	@touch $(VENV)/.installed $@
