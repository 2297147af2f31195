PYTHON ?= python3
VENV ?= .venv
OLDEST ?= .venv-oldest
WORKERS ?= 2
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable
PYTEST := pytest -q -ra -n $(WORKERS) --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-long test-oldest lint docs check-docs reference tutorials check-tutorials saved-models

demo: $(VENV)/.installed
	$(BIN)/quadkeras demo

test: $(VENV)/.has-test
	$(BIN)/$(PYTEST) -m "not long"

test-long: $(VENV)/.has-test
	$(BIN)/$(PYTEST) -m long

# With the lowest version of each dependency that pyproject.toml allows. ONLY names tests.
test-oldest: $(OLDEST)/.is-oldest
	$(OLDEST)/bin/$(PYTEST) -m "not long" $(ONLY)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict --config-file docs/site/mkdocs.yml

# Runs the examples. ONLY names pages, and shows their output: make check-docs ONLY=docs/data.md
check-docs: $(VENV)/.has-test
	$(BIN)/python docs/check.py $(ONLY)

reference: $(VENV)/.installed
	$(BIN)/python docs/reference.py

# ONLY names some of them, as in: make tutorials ONLY=lifting
tutorials: $(VENV)/.has-tutorials
	$(BIN)/python tutorials/run.py $(ONLY)

check-tutorials: $(VENV)/.has-tutorials
	$(BIN)/python tutorials/run.py --check $(ONLY)

saved-models: $(VENV)/.installed
	$(BIN)/python saved_models/remake.py $(ONLY)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	touch $@

# The stem names an extra of pyproject.toml.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@

$(OLDEST)/.is-oldest: pyproject.toml | $(OLDEST)/bin/python
	$(OLDEST)/bin/python -m pip install --quiet --disable-pip-version-check uv
	$(OLDEST)/bin/uv pip install --quiet --python $(OLDEST) --upgrade --resolution lowest-direct \
		--editable ".[test]"
	touch $@

%/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "quadkeras needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv $*
