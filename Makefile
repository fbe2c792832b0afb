# Each target sets up what it needs in .venv. `make PYTHON=/path/to/python ...` picks the Python.
PYTHON ?= $(shell for python in python3 python3.13 python3.12 python3.11 python; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
	&& echo $$python && break; done)
BIN := .venv/bin
INSTALL := @echo "Installing into .venv, which takes a minute or two" && \
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint pins.txt

.PHONY: run test test-slow lint docs docs-output pins

run: .venv/has-core
	$(BIN)/mlsis run flow-cell-2d --method mlsis --samples 5000 --seed 1 --store flow-cell-2d.zarr

test: .venv/has-dev
	$(BIN)/python -m pytest -n 2 -m "not slow"

test-slow: .venv/has-experiments
	$(BIN)/python -m pytest -n 2 -m slow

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
