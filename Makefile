PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 8

.PHONY: demo test quick examples samplers lint docs

demo: $(VENV)/.base
	$(BIN)/python examples/mroz_tobit.py

test: $(VENV)/.test
	.ci/browser $(BIN)/python
	$(PYTEST) --dist loadfile -m "not manual" $(ARGS)

quick: $(VENV)/.test
	$(PYTEST) --dist loadfile -m "not manual and not slow" $(ARGS)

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

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
