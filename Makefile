PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Where the checks keep their other environments. Delete it to rebuild them.
ENVS ?= .envs
WHEEL = $(ENVS)/dist/*.whl
EXPERIMENTS := ams2008 nonsimilar_gaps nonsimilar_hac ams2004 ams2004_table1 har mills mills_densities learned moreira mikusheva multivariate subvector sizes few_clusters rules judges learned_hac improved sets shortest known_sign
FRESH := build/jupyter_cache/.fresh$(if $(IVJAX_SMALL),-small)
NOTEBOOKS := $(wildcard notebooks/*.ipynb)

.PHONY: run test test-slow lint docs examples peers notebooks check-install experiments $(EXPERIMENTS) moreira-all mills-all yogo shortfalls bench
.PHONY: test-release check-release wheel check-colab check-newest check-floors check-gpu

run: $(VENV)/.installed
	$(BIN)/ivjax envelope --out results

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup -m "not slow and not release"

test-slow: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "slow and not release"

test-release: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m release

# What takes too long for CI. The notebooks run at full size in the site.
check-release:
	$(MAKE) test-release
	$(MAKE) -j 2 --output-sync=target check-gpu ARGS=--check check-colab check-newest check-floors
	$(MAKE) check-install SOURCES="git clone"
	$(MAKE) docs

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs $(FRESH)
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/site \
		--doctree-dir build/doctrees docs build/site
	$(BIN)/python .ci/check_site.py build/site

# A notebook's outputs are kept until it, the package or IVJAX_SMALL changes.
$(FRESH): $(shell find ivjax -name '*.py' -o -name '*.json')
	@rm -rf $(@D) && mkdir -p $(@D) && touch $@

examples: $(VENV)/.installed
	$(BIN)/python experiments/examples.py

notebooks: $(VENV)/.installed-dev
	$(BIN)/python .ci/run_notebooks.py $(NOTEBOOKS)

check-install: $(VENV)/.installed-dev
	bash .ci/check-install $(BIN)/python $(or $(SOURCES),wheel)

wheel: $(VENV)/.installed-dev
	@rm -rf $(ENVS)/dist && mkdir -p $(ENVS)
	$(BIN)/python -m build --outdir $(ENVS)/dist . >$(ENVS)/wheel.log 2>&1 || { cat $(ENVS)/wheel.log; exit 1; }

check-colab: wheel $(ENVS)/colab/shipped.txt
	$(ENVS)/colab/bin/python .ci/check_colab.py $(WHEEL)

check-newest: wheel | $(ENVS)/newest/bin/python
	$(ENVS)/newest/bin/python -m pip install --quiet --force-reinstall --no-deps $(WHEEL)
	$(ENVS)/newest/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager $(WHEEL)
	$(ENVS)/newest/bin/python -I .ci/smoke.py

check-floors: wheel | $(ENVS)/oldest/bin/python
	$(BIN)/python .ci/floors.py >$(ENVS)/oldest/floors.txt
	$(ENVS)/oldest/bin/python -m pip install --quiet --force-reinstall --no-deps $(WHEEL)
	$(ENVS)/oldest/bin/python -m pip install --quiet --prefer-binary -r $(ENVS)/oldest/floors.txt $(WHEEL)
	$(ENVS)/oldest/bin/python -m pip check
	$(ENVS)/oldest/bin/python -I .ci/smoke.py

check-gpu: $(VENV)/.installed-dev
	bash .ci/gpu/run $(BIN)/python $(ENVS) $(ARGS)

experiments: $(EXPERIMENTS) examples peers moreira-all $(if $(YOGO),yogo shortfalls)
	$(if $(YOGO),,@echo "Skipped what needs Yogo's data; add YOGO=folder to make it.")

$(EXPERIMENTS): $(VENV)/.installed
	$(BIN)/python experiments/$@.py

moreira-all: $(VENV)/.installed
	$(BIN)/python experiments/moreira.py --all

mills-all: $(VENV)/.installed
	$(BIN)/python experiments/mills.py --all --out results

yogo shortfalls: $(VENV)/.installed
	$(BIN)/python experiments/$@.py "$(YOGO)"

peers: | $(BIN)/python
	$(BIN)/python -m venv $(ENVS)/peers
	$(ENVS)/peers/bin/python -m pip install --quiet -e . ivmodels==0.10.0 pyfixest==0.60.0 linearmodels==7.1
	$(ENVS)/peers/bin/python experiments/peers.py

bench: $(VENV)/.installed-dev
	$(BIN)/python experiments/benchmark.py $(if $(EXAMINERS),--examiners "$(EXAMINERS)")

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ivjax needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	@touch $(VENV)/.installed $@

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[docs]"
	@touch $(VENV)/.installed $@

$(ENVS)/newest/bin/python $(ENVS)/oldest/bin/python: $(ENVS)/%/bin/python:
	"$$($(PYTHON) .ci/find_python.py $*)" -m venv $(ENVS)/$*

$(ENVS)/colab/shipped.txt: .ci/colab.txt
	"$$($(PYTHON) .ci/find_python.py 3.13)" -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet -r $< nbclient ipykernel
	$(@D)/bin/python -m pip list --format=freeze >$@
