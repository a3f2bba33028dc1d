# Needs only Python 3.14+ and make. To pass options on: make test ARGS="-k loop".
PYTHON ?= python3
# nlopt and h5py, which the benchmarks need, have no build for Python 3.15.
BENCHMARK_PYTHON ?= python3.14

DEMO := .venv-demo
DEV := .venv-dev
BENCHMARKS := .venv-benchmarks

# To install faster, modules are compiled on first use, so Python must keep what it compiles.
unexport PYTHONDONTWRITEBYTECODE
export OMP_NUM_THREADS := 1

.PHONY: demo test test-slow test-benchmarks test-all lint proto reference benchmarks clean

# Find drug schedules for a textbook model, with a real server and a simulator process.
demo: $(DEMO)/ready
	$(DEMO)/bin/python -m clients.chemotherapy.demo $(ARGS)

PARALLEL := --numprocesses auto --maxprocesses 4 --dist loadfile

test: $(DEV)/ready
	$(DEV)/bin/pytest $(PARALLEL) --ignore tests/benchmarks -m "not slow" $(ARGS)

test-slow: $(DEV)/ready
	$(DEV)/bin/pytest $(PARALLEL) --ignore tests/benchmarks -m slow $(ARGS)

test-benchmarks: $(BENCHMARKS)/ready
	$(BENCHMARKS)/bin/pytest $(PARALLEL) tests/benchmarks $(ARGS)

test-all: test test-slow test-benchmarks

lint: $(DEV)/ready
	$(DEV)/bin/ruff check
	$(DEV)/bin/ruff format --check
	$(DEV)/bin/mypy
	$(DEV)/bin/lint-imports --no-cache
	$(DEV)/bin/buf lint proto
	$(DEV)/bin/python proto/generate.py --check
	$(DEV)/bin/python docs/generate_reference.py --check

# Generate the Python code again after a change to the proto.
proto: $(DEV)/ready
	$(DEV)/bin/python proto/generate.py

# Write docs/reference.md again after a change to a public docstring.
reference: $(DEV)/ready
	$(DEV)/bin/python docs/generate_reference.py

benchmarks: $(BENCHMARKS)/ready
	$(BENCHMARKS)/bin/python -m benchmarks $(ARGS)

clean:
	rm -rf build $(DEMO) $(DEV) $(BENCHMARKS)

WITH_EXTRAS := --editable '.[plot,dask,gest,optuna,pandas,workbooks]'
$(DEMO)/ready: PACKAGES := --editable . --group demo
$(DEV)/ready: PACKAGES := $(WITH_EXTRAS) --group test --group lint
$(BENCHMARKS)/ready: PACKAGES := $(WITH_EXTRAS) --group benchmarks
$(BENCHMARKS)/ready: override PYTHON := $(BENCHMARK_PYTHON)

$(DEMO)/ready $(DEV)/ready $(BENCHMARKS)/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 14) and "Python 3.14+ is needed: pass PYTHON=python3.15")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check --no-compile $(PACKAGES)
	@touch $@
