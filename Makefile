PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint schemas

install: .venv/installed
	@$(BIN)/python -m compileall -q contracts service simulators
	@$(BIN)/gridmend compile

.venv/installed: pyproject.toml uv.lock
	test -x $(BIN)/uv || ($(PYTHON) -m venv .venv && $(BIN)/python -m pip install --quiet uv)
	$(BIN)/uv sync --quiet --frozen --inexact --python $(BIN)/python
	touch $@

demo: install
	$(BIN)/gridmend demo

test: install
	$(BIN)/pytest -n 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

schemas: .venv/installed
	$(BIN)/python contracts/generate.py
