PYTHON ?= python3
VENV := .venv
INSTALL := $(VENV)/bin/python -m pip install --quiet --constraint constraints.txt
PYTEST := $(VENV)/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-all lint bench gpu-check

demo: $(VENV)/.installed
	@$(VENV)/bin/torchsr demo

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.installed-dev
	$(PYTEST)

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy -p torchsr
	$(VENV)/bin/lint-imports

bench: $(VENV)/.installed-bench
	$(VENV)/bin/torchsr bench

# Uses the active Python, whose torch has CUDA, and installs nothing.
gpu-check:
	@$(PYTHON) -c "import sys, torch; sys.exit(None if torch.cuda.is_available() else 'gpu-check: torch sees no CUDA device.')"
	$(PYTHON) -m pytest tests/gpu
	$(PYTHON) -m torchsr bench --device cuda

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(VENV)/bin/python
	@echo "Installing into $(VENV) ..."
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(INSTALL) --no-compile --editable ".[$*]"
	@touch $@ $(VENV)/.installed
