PYTHON ?= python3
BIN := .venv/bin
# Packages are installed uncompiled, which halves the set-up, so their bytecode must be kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench wheel

demo: .venv/plot.installed
	$(BIN)/psiac demo

test: .venv/dev.installed
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/dev.installed
	$(BIN)/pytest -q benchmarks $(ARGS)

wheel: .venv/dev.installed
	rm -rf dist
	$(BIN)/pip wheel -q --no-deps -w dist .

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --no-compile -e ".[$*]"
	touch $@
