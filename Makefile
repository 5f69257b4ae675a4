PYTHON ?= python3
VENV ?= .venv
JOBS ?= auto
SLOW ?= none
EXTRAS ?= test,lint
BIN = $(VENV)/bin

.PHONY: demo test test-lowest lint docs install

demo: install
	$(BIN)/python examples/quickstart.py

test: install
	$(BIN)/python -m pytest -q -n $(JOBS) --dist loadfile --no-loadscope-reorder --slow=$(SLOW) $(TESTS)

# At the lowest version of each dependency that pyproject.toml allows. That takes Python 3.11.
test-lowest:
	sed -n '/^dependencies/,/^]/s/^ *"\([^>]*\)>=\([^,"]*\).*/\1==\2/p' pyproject.toml > .venv-lowest.txt
	$(MAKE) test VENV=.venv-lowest PINS="--constraint .venv-lowest.txt"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: install
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	$(BIN)/python -m sphinx -q -W --keep-going docs docs/_build

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet $(PINS) --editable '.[$(EXTRAS)]'
	$(BIN)/python -m compileall -q pymc_ram
	touch $@
