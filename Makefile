# Every target sets up what it needs in .venv. Choose the interpreter with: make PYTHON=python3.12 TARGET

PYTHON ?= python3
VENV := .venv
OLDEST := $(VENV)/oldest
BIN := $(VENV)/bin
# Tests and validations start mpiexec and cobaya-run by name.
RUN = PATH="$(CURDIR)/$(BIN):$$PATH"
# Modules of validation/ that can be run; the others are their helpers.
VALIDATION_FILES := $(shell grep -l '^if __name__ == "__main__"' validation/*/*.py)
VALIDATIONS := $(basename $(notdir $(VALIDATION_FILES)))

.PHONY: help demo docs test test-long test-oldest class lint validation paper bench data-products clean

help:
	@echo "make demo             from a simulated sky to a posterior, in output/demo"
	@echo "make docs             the manual as a site, in output/site"
	@echo "make test             lint, types, import layers and tests"
	@echo "make test-long        the slowest tests, which 'make test' leaves out"
	@echo "make test-oldest      the tests on the oldest dependencies that pyproject.toml allows"
	@echo "make class            install CLASS, so that the tests run the likelihood under it too"
	@echo "make validation       every long validation; make validation-NAME runs one of:"
	@echo "                      $(VALIDATIONS)"
	@echo "make paper            redraw the figures of Efstathiou (2004)"
	@echo "make bench            time the package and its peers"
	@echo "make data-products    remake the shipped estimates (see data_products/README.md)"
	@echo "make clean            remove .venv and the caches"

$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
	  echo "hybrid-likelihood needs Python 3.11 or later, and '$(PYTHON)' is older or missing."; \
	  echo "Name another, as in: make PYTHON=python3.12 $(MAKECMDGOALS)"; exit 1; }
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/.package: pyproject.toml | $(VENV)/.created
	$(BIN)/python -m pip install --quiet -e .
	@touch $@

$(VENV)/.dev: pyproject.toml | $(VENV)/.created
	$(BIN)/python -m pip install --quiet -e '.[dev]'
	@touch $@ $(VENV)/.package

demo: $(VENV)/.package
	$(BIN)/hybrid-likelihood demo -o output/demo

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# One thread a worker, or the workers would fight over the cores.
PYTEST = $(RUN) OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist loadfile --no-loadscope-reorder

test: lint
	$(PYTEST) -m "not long"

test-long: $(VENV)/.dev
	$(PYTEST) -m long

test-oldest: BIN := $(OLDEST)/bin
test-oldest: $(OLDEST)/.test
	$(PYTEST)

# Old wheels exist only for the Python versions of their day.
$(OLDEST)/.test: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	$(PYTHON) -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
	  | sed 's/>=/==/' > $(OLDEST)/oldest.txt
	$(OLDEST)/bin/python -m pip install --quiet -r $(OLDEST)/oldest.txt -e '.[test]'
	@touch $@

class: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet classy

# validation-NAME runs the module validation.FOLDER.NAME, in whichever folder it lies.
$(addprefix validation-,$(VALIDATIONS)): validation-%: $(VENV)/.dev
	$(RUN) $(BIN)/python -m $(subst /,.,$(basename $(filter %/$*.py,$(VALIDATION_FILES))))

# A missed target does not stop the others.
validation:
	$(MAKE) --keep-going $(addprefix validation-,$(VALIDATIONS))

paper: validation-paper

data-products: $(VENV)/.dev
	$(BIN)/python -m validation.estimator.real_sky data-products

bench: $(VENV)/.dev
	$(RUN) $(BIN)/python -m benchmarks

clean:
	rm -rf $(VENV) build dist .pytest_cache .mypy_cache .ruff_cache .import_linter_cache .hypothesis
