PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: run setup test lint check-wheel clean

run: .venv/.base  ## install, and open the app
	$(BIN)/cmbexplorer $(ARGS)

setup: .venv/.extras  ## install, with every extra

test: lint  ## lint, types and tests
	$(BIN)/python scripts/install_chromium.py
	$(BIN)/python -m pytest --numprocesses=2 --dist=loadfile $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-wheel: setup  ## build a wheel, and use it in a clean environment
	$(BIN)/python scripts/install_chromium.py
	$(BIN)/python scripts/check_install.py $(ARGS)

clean:
	rm -rf .venv build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache .hypothesis

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.extras: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[cluster,notebook,test]'
	touch $@ .venv/.base
