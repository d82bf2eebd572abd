PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
BIN := .venv/bin
TESTS = -q -n auto --maxprocesses 4 --dist worksteal $(ARGS)
# Packages are installed uncompiled, which halves the set-up, so their bytecode must be kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-oldest test-newest lint bench wheel

demo: .venv/plot.installed
	$(BIN)/psiac demo

test: .venv/dev.installed
	$(BIN)/pytest $(TESTS)

# Each in an environment of its own: the lower bounds of pyproject.toml, and the latest releases.
test-oldest:
	$(PYTHON) -m venv .venv/oldest
	$(PYTHON) tests/oldest.py > .venv/oldest/bounds.txt
	.venv/oldest/bin/pip install -q --no-compile -c .venv/oldest/bounds.txt -e ".[test]"
	.venv/oldest/bin/pytest $(TESTS)

test-newest:
	$(NEWEST_PYTHON) -m venv .venv/newest
	.venv/newest/bin/pip install -q --no-compile -U --upgrade-strategy eager -e ".[test]"
	.venv/newest/bin/pytest $(TESTS)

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
