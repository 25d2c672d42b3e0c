# Every target sets up what it needs in .venv. Only Python 3.11 or later and make are assumed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint test-install bench notebooks clean

demo: $(VENV)/.plot
	$(BIN)/python -m examples.paper build/demo.png

# The tests are mostly compilation. Their processes share a cache, and take XLA's quicker CPU emitter.
test: export JAX_COMPILATION_CACHE_DIR ?= $(abspath build/compilation-cache)
test: export XLA_FLAGS ?= --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1
test: export OPENBLAS_NUM_THREADS ?= 1
test: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

# A wheel and a git URL, each in a fresh environment without extras; the second has the oldest dependencies.
test-install: | $(BIN)/python
	$(BIN)/python .ci/check_install.py

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

notebooks: $(VENV)/.dev
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb

clean:
	rm -rf $(VENV) build dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
