PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED ?= $(VENV)/.installed
INSTALLED_DEV ?= $(VENV)/.installed-dev
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test lint

demo: $(INSTALLED)
	$(BIN)/veilsurv demo

# Three workers even on two cores: the deployment tests mostly wait.
test: $(INSTALLED_DEV)
	$(BIN)/python -m pytest -n 3 --dist worksteal $(TESTS)

lint: $(INSTALLED_DEV)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("veilsurv needs Python 3.11 or newer; set PYTHON=" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing veilsurv into $(VENV); this takes a minute or two."
	$(INSTALL) -e .
	touch $@

$(INSTALLED_DEV): pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing veilsurv and its test tools into $(VENV); this takes a few minutes."
	$(INSTALL) -e '.[dev,simulation]'
	touch $@ $(INSTALLED)
