PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow examples lint docs site

demo: .venv/installed
	$(BIN)/jtpmbm demo

test: .venv/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m "not examples and not slow"

test-slow: .venv/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m slow

examples: .venv/installed-dev
	$(BIN)/pytest -n 2 -m examples

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

site: .venv/installed-dev
	$(BIN)/mkdocs build --strict --quiet

docs: .venv/installed-dev
	$(BIN)/python docs/reference.py > docs/api.md
	$(BIN)/python docs/combining.py > docs/combinations.md

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("jtpmbm needs Python 3.11 or newer; try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
