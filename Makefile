PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED ?= $(VENV)/.installed
INSTALLED_DEV ?= $(VENV)/.installed-dev
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test test-slow lint mutate

demo: $(INSTALLED)
	$(BIN)/veilsurv demo

# Each test belongs to one of these two targets. With TESTS, `test` runs what that names.
SLOW := slow or browser or deployment or kit or simulation

test: $(INSTALLED_DEV)
	$(BIN)/python -m pytest -n 2 --dist worksteal $(or $(TESTS),-m "not ($(SLOW))")

# Three workers even on two cores: the deployment tests mostly wait.
test-slow: $(INSTALLED_DEV)
	$(BIN)/python -m pytest -n 3 --dist loadgroup -m "$(SLOW)" $(TESTS)

lint: $(INSTALLED_DEV)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Break PACKAGE in small ways, in a copy, and show each change that TESTS did not notice.
# MUTANTS picks some of them by name or pattern. The text of errors is not changed.
# A broken loop can allocate without end, hence the limit on memory.
PACKAGE ?= secure_agg
MUTMUT := .mutation_cache/mutmut-3.8.1
MUTATE := PYTHONPATH=$(abspath $(MUTMUT)) $(abspath $(BIN))/python
SHOW := import sys, mutmut.__main__ as m; [m.cli(['show', n], standalone_mode=False) for n in sys.argv[1:]]
define MUTATION_SETTINGS
[mutmut]
source_paths = $(firstword $(subst /, ,$(PACKAGE)))
only_mutate = $(PACKAGE:/=)$(if $(filter %.py,$(PACKAGE)),,/*)
also_copy = $(foreach name,$(filter-out $(firstword $(subst /, ,$(PACKAGE))),$(wildcard *)),$(NEWLINE) $(name))
do_not_mutate_patterns = ^\s*raise \w+\(
pytest_add_cli_args_test_selection = $(foreach word,$(or $(TESTS),tests/$(PACKAGE)),$(NEWLINE) $(word))
pytest_add_cli_args = $(foreach word,--assert=plain --tb=no -pno:cacheprovider,$(NEWLINE) $(word))
use_git_change_detection = false
timeout_multiplier = 8
endef
define NEWLINE


endef

mutate: export SETTINGS = $(MUTATION_SETTINGS)
mutate: | $(MUTMUT)
	rm -rf .mutation_cache/copy && mkdir .mutation_cache/copy
	cp -R $(wildcard *) .mutation_cache/copy
	cd .mutation_cache/copy && printf '%s\n' "$$SETTINGS" > setup.cfg && set -f \
	    && { ulimit -d 2000000 || true; } \
	    && $(MUTATE) -m mutmut run --max-children 1 $(MUTANTS) \
	    && $(MUTATE) -m mutmut results | sed '/not checked/d' | tee ../results.txt \
	    && $(MUTATE) -c "$(SHOW)" $$(sed -n 's/: survived//p' ../results.txt)

$(MUTMUT):
	test -x $(BIN)/pytest || $(MAKE) $(INSTALLED_DEV)
	$(INSTALL) --target $@ mutmut==3.8.1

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
