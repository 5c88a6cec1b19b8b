PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
VENVS ?= .venvs
# What test-latest and test-lowest give to pytest.
TESTS ?= -n 2 --dist worksteal

.PHONY: demo test test-wheel test-latest test-latest-short test-lowest test-platforms test-slurm lint docs bench

demo: $(INSTALLED)
	$(BIN)/smgrid demo

# The kernels run twice: compiled, then as plain Python, where a bad index raises.
test: $(INSTALLED)
	NUMBA_DISABLE_JIT=1 $(BIN)/pytest -q tests/kernels
	$(BIN)/pytest -q -n 2 --dist worksteal

# Builds a wheel, and uses it outside the checkout with no extras.
test-wheel:
	$(PYTHON) tests/wheel_check.py

# The newest Python and releases. A call of smgrid's that they deprecate is an error.
test-latest:
	$(PYTHON) tests/environments.py latest $(VENVS)/latest
	$(VENVS)/latest/bin/pytest -q -o "filterwarnings=$$DEPRECATIONS" $(TESTS)

define DEPRECATIONS
error::DeprecationWarning:smgrid
error::PendingDeprecationWarning:smgrid
error::FutureWarning:smgrid
endef
export DEPRECATIONS

test-latest-short:
	$(PYTHON) tests/wheel_check.py --latest

# The oldest Python, with each dependency at its lower bound.
test-lowest:
	$(PYTHON) tests/environments.py lowest $(VENVS)/lowest
	$(VENVS)/lowest/bin/pytest -q $(TESTS)

test-platforms:
	$(PYTHON) tests/environments.py platforms

# Slurm, and the slow runs on a scheduler. Needs the Debian packages that the script names.
test-slurm: $(INSTALLED)
	deploy/slurm/one-node.sh $(BIN)/pytest -q -m slurm

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in site/. A warning is an error.
docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

bench: $(INSTALLED)
	for script in benchmarks/*.py; do $(BIN)/python $$script || exit; done

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
ifdef WITH_UV
	$(PYTHON) tests/environments.py pinned .venv
else
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
endif
	touch $@
