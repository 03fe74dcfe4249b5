PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --prefer-binary --constraint constraints.txt --editable
KERNELS := common/thinwire_common/native
FLOORS := build/floors
PYTEST := $(BIN)/python -m pytest
# These build an image, an environment or a release first, so each has a target of its own.
APART := release or packaging$(if $(filter 1,$(THINWIRE_REQUIRE_CONTAINERS)),, or containers)

.PHONY: demo test test-containers test-packaging test-release test-floors conformance scales faults lint check-platforms stubs wheel bench-setup

demo: .venv/has-core
	$(BIN)/thinwire demo

test: .venv/has-test
	$(PYTEST) --numprocesses auto --dist loadgroup -m 'not ($(APART))'
	@echo 'Slower tests have their own targets: test-containers, test-packaging and test-release.'

test-containers: .venv/has-test
	THINWIRE_REQUIRE_CONTAINERS=1 $(PYTEST) -m containers tests/containers

test-packaging: .venv/has-test
	$(PYTEST) -m packaging tests/packaging

# Needs git's history: in a shallow clone, run `git fetch --unshallow` first.
test-release: .venv/has-test
	$(PYTEST) --numprocesses 2 -m release tests/release

# The oldest versions that pyproject.toml admits. Some have wheels for Python 3.11 and 3.12 only.
test-floors: $(FLOORS)/ready
	$(FLOORS)/bin/python -m pytest --numprocesses auto --dist loadgroup \
		-m 'not (release or containers or packaging)' $(TESTS)

conformance: .venv/has-test
	THINWIRE_SEEDS=100 $(PYTEST) --numprocesses auto --timeout 0 tests/conformance

# Each seed is six runs: every partition, open and masked.
scales: .venv/has-test
	THINWIRE_SEEDS=400 $(PYTEST) --numprocesses auto --timeout 0 tests/conformance/test_scales.py

# Each fault alone, in every round of every task, also with sites that dial.
faults: .venv/has-test
	THINWIRE_SEEDS=1 $(PYTEST) --numprocesses auto --timeout 0 tests/coordinator/runs

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python scripts/generate_stubs.py --check

check-platforms: .venv/has-test .venv/has-lint .venv/has-platforms
	$(BIN)/python scripts/check_platforms.py
	$(BIN)/mypy --platform win32 --cache-dir build/mypy-win32
	$(BIN)/mypy --platform darwin --cache-dir build/mypy-darwin

wheel: .venv/has-test
	$(BIN)/python -m build

stubs: .venv/has-lint
	$(BIN)/python scripts/generate_stubs.py

bench-setup: .venv/has-bench

.venv/has-core: pyproject.toml constraints.txt $(wildcard $(KERNELS)/*.[ch] $(KERNELS)/builds.py)
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("thinwire needs Python 3.11 or newer; name one with PYTHON=")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) .
	@touch $@

$(FLOORS)/ready: pyproject.toml constraints.txt scripts/floors.py $(wildcard $(KERNELS)/*.[ch])
	$(PYTHON) -m venv --clear $(FLOORS)
	$(FLOORS)/bin/python scripts/floors.py > $(FLOORS)/pins.txt
	$(FLOORS)/bin/python -m pip install --quiet --prefer-binary --constraint $(FLOORS)/pins.txt \
		--editable '.[test]'
	@touch $@

.venv/has-%: .venv/has-core
	$(INSTALL) '.[$*]'
	@touch $@
