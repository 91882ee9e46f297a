PYTHON ?= python3
BIN := .venv/bin
# Without bytecode, every process spends seconds on importing JAX.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-long test-h100 test-versions docs examples bench replications notebooks

demo: .venv/installed
	$(BIN)/python -m bridgejax

test: .venv/installed-dev
	sh tests/install_chromium.sh
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist loadfile -m "not long"

# The slowest checks of the samplers and devices.
test-long: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -m long

# Compile every hot path for an H100. It needs no GPU.
CUDA := $(CURDIR)/.cache/cuda
test-h100: .venv/installed-dev
	sh tests/accelerators/install.sh $(BIN)/python $(CUDA)
	PYTHONPATH=$(CUDA) JAX_PLATFORMS=cpu XLA_FLAGS=--xla_gpu_cuda_data_dir=$(CUDA)/nvidia/cu13 \
		$(BIN)/pytest -n 2 tests/accelerators/test_h100.py

# A quick subset on the oldest declared versions, and on the newest Python at hand with the newest of everything.
test-versions:
	$(PYTHON) .ci/versions.py

# The manual, in site/. A broken link is an error.
docs: .venv/installed
	$(BIN)/pip install --quiet -e ".[docs]"
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# Rewrite the output and the charts of the manual's examples.
examples: .venv/installed-dev
	BRIDGEJAX_REWRITE_EXAMPLES=1 $(BIN)/pytest tests/test_docs.py tests/scenarios/test_what_works.py \
		-k "examples_print or planner"

# Speed beside the peers; rewrites the table in docs/benchmarks.md.
EXTRAS ?= bench
bench: .venv/installed
	$(BIN)/pip install --quiet -e ".[$(EXTRAS)]"
	sh benchmarks/install_dynare.sh
	$(BIN)/python -m benchmarks.speed

replications: .venv/installed-dev
	$(BIN)/python -m benchmarks.replications

notebooks: .venv/installed-dev
	$(BIN)/python notebooks/execute.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

KERNEL := setup.py $(wildcard $(addprefix bridgejax/backend/native/,*.h *.cc cuda/*.h cuda/*.cu))

.venv/installed: pyproject.toml $(KERNEL) | $(BIN)/python
	$(BIN)/pip install --quiet -e .
	touch $@

.venv/installed-dev: pyproject.toml $(KERNEL) | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile -e ".[dev]"
	touch $@ .venv/installed
