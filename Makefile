PYTHON ?= python3
VENV ?= .venv
JOBS ?= auto
SLOW ?= none
BIN = $(VENV)/bin

.PHONY: demo test lint install

demo: install
	$(BIN)/python examples/quickstart.py

test: install
	$(BIN)/python -m pytest -q -n $(JOBS) --dist loadfile --slow=$(SLOW)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[test,lint]'
	touch $@
