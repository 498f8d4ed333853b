PYTHON ?= python3
BIN := .venv/bin
# The versions that the tests and the bundled models' figures were made with.
TORCH ?= torch==2.14.1 torchvision==0.29.1

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/changen synth --source layouts --n 8 --out demo
	$(BIN)/changen preview demo

test: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(TORCH) --editable '.[dev]'
	touch $@
