# Each target sets up what it needs in .venv. `make PYTHON=/path/to/python ...` picks the Python.
PYTHON ?= $(shell for python in python3 python3.13 python3.12 python3.11 python; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
	&& echo $$python && break; done)
# uv finds or downloads this version. A path to the program will do too.
PYTHON_315 ?= 3.15
BIN := .venv/bin
INSTALL := @echo "Installing into .venv, which takes a minute or two" && \
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint pins.txt
# Where this is set, each process of the tests would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-slow test-lowest test-3.15 lint docs docs-output pins

run: .venv/has-core
	$(BIN)/mlsis run flow-cell-2d --method mlsis --samples 5000 --seed 1 --store flow-cell-2d.zarr

test: .venv/has-dev
	$(BIN)/python -m pytest -n 2 -m "not slow"

# Many of these wait for a queue or a time-out, so a third process keeps two cores busy.
test-slow: .venv/has-experiments
	$(BIN)/python -m pytest -n 3 -m slow $(OPTIONS)

# The README's example and the use of Dask's internals, on the lowest versions that are allowed.
test-lowest: .venv/has-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/lowest
	$(BIN)/uv pip install --quiet --python build/lowest --resolution lowest-direct \
		--requirements pyproject.toml
	$(BIN)/uv pip install --quiet --python build/lowest --no-deps --editable .
	$(BIN)/uv pip install --quiet --python build/lowest --constraint pins.txt pytest pytest-xdist hypothesis
	build/lowest/bin/python -c "import meshio"
	build/lowest/bin/python -m pytest --quiet tests/execution/test_dask_internals.py \
		"tests/test_docs.py::test_the_examples_run_and_print_what_is_shown[README.md]"

# The tests of Python 3.15's lazy imports. The pins have no wheels for it, and neither has numcodecs,
# which Zarr needs. These tests open no store.
test-3.15: .venv/has-dev
	$(BIN)/uv venv --quiet --clear --python $(PYTHON_315) build/3.15
	echo zarr > build/3.15/excluded.txt
	$(BIN)/uv pip install --quiet --python build/3.15 --excludes build/3.15/excluded.txt \
		--editable . pytest pytest-xdist hypothesis
	build/3.15/bin/python -m pytest --quiet tests/usercode -k lazy

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# Writes the manual to build/site. Any warning, such as a broken link, is an error.
docs: .venv/has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs \
		--doctree-dir build/doctrees . build/site

# Runs the manual's examples, and rewrites the output that stands under them.
docs-output: .venv/has-dev
	$(BIN)/python -m tests.pages

# Keeps the pins that still fit. To move them all, delete the lines of pins.txt first.
pins: .venv/has-dev
	$(BIN)/uv pip compile pyproject.toml --universal --all-extras --python-version 3.11 \
		--no-annotate --custom-compile-command "make pins" --quiet --output-file pins.txt

.venv/has-pip:
	@test -n "$(PYTHON)" || { echo "Python 3.11 or newer is needed: make PYTHON=/path/to/python" >&2; exit 1; }
	"$(PYTHON)" -m venv .venv
	@touch $@

# Everything in one call of pip, which is quicker than one call for each target.
.venv/has-all: pyproject.toml pins.txt | .venv/has-pip
	$(INSTALL) --editable ".[dev,hpc,umbridge,docs,experiments]"
	@touch $@ .venv/has-core .venv/has-dev .venv/has-docs .venv/has-experiments

.venv/has-core: pyproject.toml pins.txt | .venv/has-pip
	$(INSTALL) --editable .
	@touch $@

.venv/has-dev: pyproject.toml pins.txt | .venv/has-pip
	$(INSTALL) --editable ".[dev,hpc,umbridge]"
	@touch $@ .venv/has-core

.venv/has-docs: .venv/has-core
	$(INSTALL) --editable ".[docs]"
	@touch $@

.venv/has-experiments: .venv/has-dev
	$(INSTALL) --editable ".[experiments]"
	@touch $@
