PYTHON ?= python3
VENV ?= .venv
PYTHON313 ?= python3.13
BIN := $(VENV)/bin
# What pytest is given. For a part of the suite: make test TESTS=tests/store
TESTS ?= --numprocesses 2 --dist loadgroup --no-loadscope-reorder

.PHONY: demo test test-lowest test-3.13 lint bench

demo: $(VENV)/.has-core
	$(BIN)/terasolve demo demo

test: $(VENV)/.has-test
	$(BIN)/pytest $(TESTS)

# Each has a cache of its own, since one version of Numba overwrites what another compiled.
test-lowest test-3.13: test-%: .venv-%/.ready
	NUMBA_CACHE_DIR="$(abspath .venv-$*/numba)" .venv-$*/bin/pytest $(TESTS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	PATH="$(abspath $(BIN)):$$PATH" deploy/validate.sh

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e ".[$*]"
	touch $@

# Left to itself, pip would try hundreds of releases of boto3 for one that suits the oldest s3fs.
.venv-lowest/.ready: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python .ci/lowest.py > $(@D)/lowest.txt
	$(@D)/bin/pip install --quiet --requirement $(@D)/lowest.txt
	$(@D)/bin/pip install --quiet --requirement $(@D)/lowest.txt -e ".[test]" \
		"boto3==$$($(@D)/bin/python -c 'import botocore; print(botocore.__version__)')"
	touch $@

.venv-3.13/.ready: pyproject.toml
	$(PYTHON313) -m venv $(@D)
	$(@D)/bin/pip install --quiet -e ".[test]"
	touch $@
