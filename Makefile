PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A worker that runs out of tests takes some from another, so that all end together.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest \
	-n auto --maxprocesses 8 --dist worksteal
# uv takes seconds where pip takes minutes, so it is used if it is there.
ifneq ($(shell command -v uv),)
INSTALL := uv pip install --quiet --python $(BIN)/python
else
INSTALL := $(BIN)/python -m pip install --quiet
endif

.PHONY: demo test quick other-pymc examples samplers lint docs everything

demo: $(VENV)/.base
	$(BIN)/python examples/mroz_tobit.py

test: $(VENV)/.test
	.ci/browser $(BIN)/python
	$(PYTEST) -m "not manual" $(ARGS)

quick: $(VENV)/.test
	$(PYTEST) -m "not manual and not slow" $(ARGS)

# PyMC 5 spends most of this compiling C, under a lock that a second worker would only wait for.
other-pymc: $(VENV)/.test
	PYTENSOR_FLAGS=gcc__cxxflags=-O1 $(PYTEST) -n 0 -m pymc $(ARGS)

examples: $(VENV)/.test
	$(PYTEST) -m manual $(ARGS)

samplers: $(VENV)/.test $(VENV)/.samplers
	$(PYTEST) tests/distributions/test_other_samplers.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# Installs what all the targets above need, in one go.
everything: | $(BIN)/python
	$(INSTALL) --editable ".[test,samplers,dev,docs]"
	touch $(addprefix $(VENV)/.,base test samplers dev docs)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@
