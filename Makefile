PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
KERNELS := common/thinwire_common/native
PYTEST := $(BIN)/python -m pytest

.PHONY: demo test test-containers test-release conformance lint stubs bench-setup

demo: .venv/has-core
	$(BIN)/thinwire demo

test: .venv/has-test
	$(PYTEST) --numprocesses auto --dist loadgroup

test-containers: .venv/has-test
	THINWIRE_REQUIRE_CONTAINERS=1 $(PYTEST) -m containers

# Needs git's history: in a shallow clone, run `git fetch --unshallow` first.
test-release: .venv/has-test
	$(PYTEST) -m release tests/release

conformance: .venv/has-test
	THINWIRE_SEEDS=100 $(PYTEST) --numprocesses auto --timeout 0 tests/conformance

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python scripts/generate_stubs.py --check

stubs: .venv/has-lint
	$(BIN)/python scripts/generate_stubs.py

bench-setup: .venv/has-bench

.venv/has-core: pyproject.toml constraints.txt $(wildcard $(KERNELS)/*.[ch] $(KERNELS)/builds.py)
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("thinwire needs Python 3.11 or newer; name one with PYTHON=")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) .
	@touch $@

.venv/has-%: .venv/has-core
	$(INSTALL) '.[$*]'
	@touch $@
