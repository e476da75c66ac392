PYTHON ?= python3
PORT ?= 9092
BIN := .venv/bin
OLDEST := .venv/oldest
# By default, files with few tests would come last, and those of the cluster and the faults are long.
PYTEST := pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

# Byte-compiling every installed module takes minutes, so each is compiled when it is first used.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-oldest lint broker benchmark

demo: .venv/base
	$(BIN)/streamspec demo --report demo.html

# The two test processes fill two cores, and threads of BLAS would only wait for each other.
test test-oldest: export OPENBLAS_NUM_THREADS ?= 1

test: .venv/test
	$(BIN)/$(PYTEST) $(TESTS)

# Its kernels have a cache of their own, since each version of Numba would replace the other's.
test-oldest: $(OLDEST)/installed
	NUMBA_CACHE_DIR=$(abspath $(OLDEST))/kernels $(OLDEST)/bin/$(PYTEST) $(TESTS)

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

broker: .venv/base
	@exec $(BIN)/python -m tests.broker $(PORT)

benchmark: .venv/benchmark
	$(BIN)/python -m benchmarks.peers $(STREAMSPEC_DATA) $(OPTIONS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/python
	$(INSTALL) '.[dashboard]'
	@touch $@

.venv/test .venv/lint .venv/benchmark: .venv/%: pyproject.toml | $(BIN)/python
	$(INSTALL) '.[$*]'
	@touch $@

$(OLDEST)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet uv
	$(OLDEST)/bin/uv pip install --quiet --python $(OLDEST) --resolution lowest-direct \
		--only-binary :all: --no-binary streamspec --editable '.[test]'
	@touch $@
