PYTHON ?= python3
VENV := .venv
INSTALL := $(VENV)/bin/python -m pip install --quiet --constraint constraints.txt
PYTEST := $(VENV)/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# AVX2=1 makes a processor that has AVX-512 round as one without it does.
ifdef AVX2
export ATEN_CPU_CAPABILITY=avx2
export ONEDNN_MAX_CPU_ISA=AVX2
export MKL_ENABLE_INSTRUCTIONS=AVX2
export NPY_DISABLE_CPU_FEATURES=X86_V4 AVX512_ICL AVX512_SPR
export NUMBA_CPU_NAME=haswell
export NUMBA_CPU_FEATURES=
endif

.PHONY: demo test test-promises test-extended test-all lint docs bench cuda-build gpu-check

demo: $(VENV)/.installed
	@$(VENV)/bin/torchsr demo

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow and not promise and not extended"

test-promises: $(VENV)/.installed-dev $(VENV)/.installed-cuda
	$(PYTEST) -m "promise and not extended"

test-extended: $(VENV)/.installed-dev $(VENV)/.installed-cuda
	$(PYTEST) -m "extended and not slow"

test-all: $(VENV)/.installed-dev $(VENV)/.installed-cuda
	$(PYTEST)

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy -p torchsr
	$(VENV)/bin/lint-imports

docs: $(VENV)/.installed-docs
	$(VENV)/bin/mkdocs build --strict

bench: $(VENV)/.installed-bench
	$(VENV)/bin/torchsr bench

cuda-build: $(VENV)/.installed-cuda
	$(VENV)/bin/python -m torchsr.trainers.train.backends.cuda.build

# Uses the active Python, whose torch has CUDA, and installs nothing. RESULTS=DIR names the folder that it writes.
gpu-check:
	$(PYTHON) -m torchsr.benchmarks.gpu_check $(RESULTS)

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(VENV)/bin/python
	@echo "Installing into $(VENV) ..."
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(INSTALL) --no-compile --editable ".[$*]"
	@touch $@ $(VENV)/.installed
