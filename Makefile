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

# The Python of the node that `make gpu-wheels` collects for, and the packages that a stock CUDA image may lack.
NODE := 3.12-x86_64
NODE_PACKAGES := chardet einops gymnasium jaxtyping minigrid openpyxl psutil pydantic rich safetensors tomli-w typer

.PHONY: demo test test-promises test-extended test-all test-latest lint docs bench
.PHONY: cuda-build ptx-check gpu-check gpu-wheels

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

# Installs afresh with nothing pinned, on the newest Python at hand unless PYTHON= names one, and keeps nothing.
test-latest: LATEST = $(if $(filter file,$(origin PYTHON)),$(shell $(PYTHON) tests/newest_python.py),$(PYTHON))
test-latest:
	fresh=$$(mktemp -d) && trap 'rm -rf "$$fresh"' EXIT && \
	$(LATEST) -m venv "$$fresh" && \
	"$$fresh/bin/python" -m pip install --quiet --no-compile --editable ".[cuda]" pytest hypothesis && \
	export TORCH_HOME="$$fresh/torch" NUMBA_CACHE_DIR="$$fresh/numba" && \
	"$$fresh/bin/torchsr" doctor --device cpu && \
	"$$fresh/bin/python" -m pytest tests/test_latest.py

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

# RESULTS=DIR names the folder that it writes. MODELS="sr-td dhtm" leaves out the others.
ptx-check: $(VENV)/.installed-cuda
	$(VENV)/bin/python -m torchsr.benchmarks.ptx.check $(if $(RESULTS),--out "$(RESULTS)") $(MODELS)

# Uses the active Python, whose torch has CUDA, and installs nothing: the wheels are unpacked for this check alone.
gpu-check: HERE = $(shell $(PYTHON) -c "import platform as p; print('{0}.{1}'.format(*p.python_version_tuple()), p.machine(), sep='-')")
gpu-check:
	unpacked=$$(mktemp -d) && trap 'rm -rf "$$unpacked"' EXIT && \
	for wheel in $(wildcard wheels/$(HERE)/*.whl); do $(PYTHON) -m zipfile --extract "$$wheel" "$$unpacked" || exit; done && \
	PYTHONPATH="$$unpacked$${PYTHONPATH:+:$$PYTHONPATH}" $(PYTHON) -m torchsr.benchmarks.gpu_check $(if $(RESULTS),"$(RESULTS)")

# pip resolves their own needs too. One of those is NumPy, which must stay the image's own.
gpu-wheels: PLATFORMS = $(foreach glibc,2014 _2_17 _2_24 _2_27 _2_28,--platform manylinux$(glibc)_$(lastword $(subst -, ,$(NODE))))
gpu-wheels:
	rm -f wheels/$(NODE)/*.whl
	$(PYTHON) -m pip download --quiet --only-binary :all: --python-version $(firstword $(subst -, ,$(NODE))) $(PLATFORMS) \
		--dest wheels/$(NODE) $(NODE_PACKAGES)
	rm wheels/$(NODE)/numpy-*.whl
	@du -sh wheels/$(NODE)

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(VENV)/bin/python
	@echo "Installing into $(VENV) ..."
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(INSTALL) --no-compile --editable ".[$*]"
	@touch $@ $(VENV)/.installed
