# Every target sets up what it needs in .venv. Choose the interpreter with: make PYTHON=python3.12 TARGET

PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# Tests and validations start mpiexec and cobaya-run by name.
RUN := PATH="$(CURDIR)/$(BIN):$$PATH"
# Modules of validation/ that can be run; the others are their helpers.
VALIDATIONS := $(basename $(notdir $(shell grep -l '^if __name__ == "__main__"' validation/*.py)))

.PHONY: help demo test lint validation paper bench data-products clean

help:
	@echo "make demo             from a simulated sky to a posterior, in output/demo"
	@echo "make test             lint, types, import layers and tests"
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

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# One thread a worker, or the workers would fight over the cores.
test: lint
	$(RUN) OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist loadfile --no-loadscope-reorder

validation-%: $(VENV)/.dev
	$(RUN) $(BIN)/python -m validation.$*

# A missed target does not stop the others.
validation:
	$(MAKE) --keep-going $(addprefix validation-,$(VALIDATIONS))

paper: validation-paper

data-products: $(VENV)/.dev
	$(BIN)/python -m validation.real_sky data-products

bench: $(VENV)/.dev
	$(RUN) $(BIN)/python -m benchmarks

clean:
	rm -rf $(VENV) build dist .pytest_cache .mypy_cache .ruff_cache .import_linter_cache .hypothesis
