PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SHARED ?= ../shared
PYTEST := -m pytest -q -n auto --maxprocesses 4
CASES ?= core real errors moments inputs controls variables models stayers third

.PHONY: demo test test-slow test-lowest test-install test-windows test-slurm lint reference reference-shards bench replicate replicate-quick

demo: $(VENV)/.run
	$(BIN)/akmboot run configs/demo.yaml

test: $(VENV)/.test
	$(BIN)/python $(PYTEST) -m "not slow"

# The tests that take long: simulation studies, killed runs, the papers' configs, and memory against real peaks.
test-slow: $(VENV)/.test
	$(BIN)/python $(PYTEST) -m slow --dist load $(TESTS)

# The tests of `make test` again, on the oldest version of each dependency that pyproject.toml allows.
test-lowest: $(VENV)-lowest/.test
	$(VENV)-lowest/bin/python $(PYTEST) -m "not slow" $(TESTS)

$(VENV)-lowest/.test: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q --no-compile -e ".[test]" \
	  $$(sed -n '/^dependencies/,/^cluster/p' pyproject.toml | grep -o '[a-z][a-z-]*>=[0-9.]*' | sed 's/>=/==/')
	touch $@

test-install:
	PYTHON=$(PYTHON) .ci/install

# The README's Windows commands and the tests, on Windows' own Python under Wine. Needs Wine and micromamba.
test-windows:
	PYTHON=$(PYTHON) .ci/windows $(TESTS)

# The examples on a one-node SLURM that it starts and stops. Needs root on Debian.
test-slurm: $(VENV)/.test
	PATH="$(abspath $(BIN)):$$PATH" .ci/slurm

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The reference cases, and public files that other programs wrote.
reference: $(VENV)/.test
	SHARED=$(SHARED) $(BIN)/python -m pytest -q tests/public_files.py
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python $(SHARED)/tools/check_reference.py $(CASES)

# The same cases on shards of a few rows, all of them in scratch files.
reference-shards: $(VENV)/.test
	mkdir -p $(VENV)/shards
	printf '#!/bin/sh\nPYTHONPATH="$(CURDIR)" exec "$(abspath $(BIN))/python" -m tests.tiny_shards "$$@"\n' > $(VENV)/shards/akmboot
	chmod +x $(VENV)/shards/akmboot
	PATH="$(abspath $(VENV))/shards:$$PATH" $(BIN)/python $(SHARED)/tools/check_reference.py $(CASES)

bench: $(VENV)/.bench
	$(BIN)/python -u benchmarks/run.py $(SUITES)

replicate replicate-quick: $(VENV)/.run
	$(MAKE) -C replication PYTHON=$(abspath $(BIN))/python $@

$(VENV)/.run: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.bench: $(VENV)/.%: $(VENV)/.run
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
