# Each target makes its own virtual environment. Choose another with VENV=, or PYTHON=.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Bytecode is kept whatever the shell says, since each worker would compile JAX's sources again.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -n auto --maxprocesses 4 \
	--dist loadgroup --no-loadscope-reorder

.PHONY: demo test test-all lint docs bench check-device accelerators paper notebooks
.PRECIOUS: $(VENV)/.extra-%

demo: $(VENV)/.extra-plot
	$(BIN)/python -m contdpp_jax

# PART names folders of tests/, as in `make test-all PART="routes spatial"`.
test: $(VENV)/.extra-test
	$(PYTEST) $(addprefix tests/,$(PART)) $(ARGS)

test-all: $(VENV)/.extra-test-all
	$(PYTEST) --all $(addprefix tests/,$(PART)) $(ARGS)

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Any warning fails the build, and so does a link to a page or a heading that is missing.
docs: $(VENV)/.extra-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/docs

bench: $(VENV)/.extra-benchmark
	$(BIN)/python -m benchmarks.speed $(ARGS)

check-device: $(VENV)/.extra-plot
	$(BIN)/python -m benchmarks.device $(ARGS)

# The back ends for a GPU and a TPU are large, so they get an environment of their own. Once they
# are installed nothing needs a network, and where Linux allows it the programs are given none.
ACCELERATORS := $(VENV)/accelerators
OFFLINE = $(shell unshare --map-root-user --net true 2>/dev/null && echo unshare --map-root-user --net)

accelerators:
	$(MAKE) VENV=$(ACCELERATORS) $(ACCELERATORS)/.extra-accelerators
	for kind in gpu tpu; do TPU_SKIP_MDS_QUERY=1 $(OFFLINE) \
		$(ACCELERATORS)/bin/python -m benchmarks.accelerators $$kind $(ARGS) || exit; done

paper: $(VENV)/.extra-benchmark
	$(BIN)/python -m benchmarks.paper $(ARGS)

notebooks: $(VENV)/.extra-notebooks
	TQDM_DISABLE=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter nbconvert --to notebook --execute --inplace \
		--ExecutePreprocessor.record_timing=False $(or $(ARGS),notebooks/*.ipynb)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.extra-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -e ".[$*]"
	touch $@
