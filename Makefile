PYTHON ?= python3
BIN := .venv/bin
# The versions that the tests and the bundled models' figures were made with.
TORCH ?= torch==2.14.1 torchvision==0.29.1
# uv installs several times faster than pip. It can also choose PyTorch's build, which
# `UV_TORCH_BACKEND=cpu make demo` asks it to; for that it is installed if it is missing.
UV := $(or $(shell command -v uv),$(if $(UV_TORCH_BACKEND),$(BIN)/uv))
INSTALL := $(if $(UV),$(UV) pip install --python $(BIN)/python,$(BIN)/pip install) --quiet $(TORCH)

.PHONY: demo test lint

demo: .venv/has-changen
	$(BIN)/changen synth --source layouts --n 8 --out demo
	$(BIN)/changen preview demo

test: .venv/has-test-tools
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

lint: .venv/has-test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(BIN)/uv: | $(BIN)/python
	$(BIN)/pip install --quiet uv

.venv/has-changen: pyproject.toml | $(BIN)/python $(UV)
	$(INSTALL) --editable .
	touch $@

.venv/has-test-tools: pyproject.toml | $(BIN)/python $(UV)
	$(INSTALL) --editable '.[dev]'
	touch .venv/has-changen $@
