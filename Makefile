PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint schemas pins

install: .venv/installed
	@$(BIN)/python -m compileall -q contracts service simulators
	@$(BIN)/gridmend compile

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/uv || ($(PYTHON) -m venv .venv && $(BIN)/python -m pip install --quiet uv)
	$(BIN)/uv pip install --quiet --python $(BIN)/python -c constraints.txt \
		-e . -r pyproject.toml --all-extras --group dev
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
	$(BIN)/python docs/generate.py

pins:
	$(BIN)/uv pip compile --quiet --universal --all-extras --group dev --no-annotate \
		--custom-compile-command "make pins" -o constraints.txt pyproject.toml
