# Every target sets up what it needs in .venv. Only Python 3.11 or later and make are assumed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
EXTRA := dev
MARKS := quick

.PHONY: demo test test-thorough test-oldest test-newest other-environments environment lint test-install docs pictures bench notebooks clean

demo: $(VENV)/.plot
	$(BIN)/python -m examples.demo build/demo.png

# The tests are mostly compilation. Their processes share a cache, and take those of the quick
# compiler options that the installed XLA knows, since it aborts on any other.
# Two more suit tests alone. Every core is busy, so compiling in parts only adds work. Hoisting loop
# invariants takes an eighth of the compiler's time, though without it a solve can run half as long again.
TEST_OPTIONS = xla_cpu_parallel_codegen_split_count=1, xla_disable_hlo_passes="while-loop-invariant-code-motion"
QUICK_FLAGS = $(BIN)/python -c 'from rootmix_jax.solver.compilation import quick_flags; print(quick_flags($(TEST_OPTIONS)))'
test: export JAX_COMPILATION_CACHE_DIR ?= $(abspath build/compilation-cache)
test: export JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS ?= 0.1
# Lowering would otherwise write a Python traceback for every operation.
test: export JAX_TRACEBACK_IN_LOCATIONS_LIMIT ?= 0
test: export OPENBLAS_NUM_THREADS ?= 1
# Compiling allocates much and briefly. Other C libraries ignore this.
test: export GLIBC_TUNABLES ?= glibc.malloc.hugetlb=1:glibc.malloc.tcache_count=2000
# Installs leave the bytecode to the first import, and the tests start many processes.
test: export PYTHONDONTWRITEBYTECODE =
test: $(VENV)/.$(EXTRA)
	XLA_FLAGS="$${XLA_FLAGS-$$($(QUICK_FLAGS))}" $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m "$(MARKS)" $(TESTS)

test-thorough:
	$(MAKE) test MARKS="not quick"

# The main job, and what leans most on JAX's interfaces, on the oldest versions that pyproject.toml allows and
# on the newest. The newest JAX compiles the whole suite in twice the time: `make test-newest NEWEST_TESTS=`.
INTERFACE_TESTS = tests/specs/test_functions.py tests/workflows/test_sweep.py \
	--deselect tests/specs/test_functions.py::test_expectations --deselect tests/workflows/test_sweep.py::test_two_processes
OLDEST_TESTS = tests/solver/test_reference_problems.py $(INTERFACE_TESTS)
NEWEST_TESTS = tests/families/test_grid.py tests/solver/test_jax_idioms.py $(INTERFACE_TESTS)
OLDEST = VENV=build/oldest PYTHON="$$($(PYTHON) .ci/versions.py oldest)" EXTRA=test PINS="$$($(PYTHON) .ci/versions.py pins)"
NEWEST = VENV=build/newest PYTHON="$$($(PYTHON) .ci/versions.py newest)"
test-oldest:
	$(MAKE) test $(OLDEST) MARKS= TESTS="$(OLDEST_TESTS)"

test-newest:
	$(MAKE) test $(NEWEST) MARKS= TESTS="$(NEWEST_TESTS)"

other-environments:
	$(MAKE) environment $(OLDEST)
	$(MAKE) environment $(NEWEST)

environment: $(VENV)/.$(EXTRA)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

# A wheel and a git URL, each in a fresh environment without extras; the second has the oldest versions.
test-install: | $(BIN)/python
	$(BIN)/python .ci/check_install.py

# The reference is read from the source and the notebooks from their stored outputs, so nothing is solved.
# Without --clean, the cache would hide a change to docs/site/docstrings.py.
docs: $(VENV)/.dev
	$(BIN)/python docs/site/pages.py
	$(BIN)/python -m zensical build --clean
	$(BIN)/python .ci/check_site.py build/site
	@echo "Open build/site/index.html"

pictures: $(VENV)/.plot
	$(BIN)/python -m examples.pictures

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

notebooks: $(VENV)/.dev
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb

clean:
	rm -rf $(VENV) .cache build dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]" $(PINS)
	touch $@
