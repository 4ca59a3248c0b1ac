PYTHON ?= python3
BIN := .venv/bin
PACKAGES := waveform datasets capture process cli

.PHONY: setup demo test test-minimums lint types bench bench-release clean

setup: .venv/.installed

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@

demo: setup
	$(BIN)/idmalab demo --force

test: lint types
	$(BIN)/pytest --numprocesses=auto -m 'not uhd'

# The oldest dependencies that pyproject.toml allows, with whatever pip takes for theirs, on an installed wheel.
test-minimums:
	rm -rf build/minimums build/lib
	mkdir -p build/minimums
	$(PYTHON) scripts/minimum_versions.py > build/minimums/constraints.txt
	$(PYTHON) -m venv --clear .venv-minimums
	.venv-minimums/bin/pip install --quiet --disable-pip-version-check --no-compile \
		--constraint build/minimums/constraints.txt .
	cd build/minimums && PATH="$(CURDIR)/.venv-minimums/bin:$$PATH" sh -e ../../scripts/short_job.sh

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow the editable install's import hook, so it gets the installed layout as links.
types: setup
	@mkdir -p build/typing/idmalab
	@for package in $(PACKAGES); do ln -sfn ../../../$$package build/typing/idmalab/$$package; done
	$(BIN)/mypy $(PACKAGES:%=-p idmalab.%)

bench: setup
	$(BIN)/python scripts/benchmark.py

# Against version 0.1.0, installed from this repository's history.
bench-release: setup
	$(PYTHON) -m venv --clear .venv-0.1.0
	.venv-0.1.0/bin/pip install --quiet --disable-pip-version-check 'git+file://$(CURDIR)@d446abc'
	$(BIN)/python scripts/benchmark.py --other .venv-0.1.0/bin/python against_other

clean:
	rm -rf build .venv .venv-* *.egg-info

include radio.mk
