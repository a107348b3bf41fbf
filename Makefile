PYTHON ?= python3
BIN := .venv/bin

.PHONY: install network demo test lint stubs

install: .venv/.installed

# Bytecode is compiled here, on every core. Where PYTHONDONTWRITEBYTECODE is set, each command would take seconds for it.
.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	-$(BIN)/python -m compileall -qq -j 0 -x '/tests?/' .venv/lib berthsight
	touch $@

# PyTorch, which only `train --network` and its tests need.
network: .venv/.network

.venv/.network: .venv/.installed
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[network]"
	touch $@

demo: install
	$(BIN)/berthsight demo

test: network
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Run after any change under protos/.
stubs: install
	$(BIN)/python protos/generate.py
