PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := safemesh/* agent protocol coordinator launch

# The matrices are small, so extra BLAS threads only fight the fleet's processes for cores.
export OPENBLAS_NUM_THREADS := 1
export OMP_NUM_THREADS := 1

.PHONY: demo docs tree test test-tutorial test-system test-experiments test-lowest lint faults simulators bench deployment clean

demo: $(VENV)/.has-core
	$(BIN)/safemesh demo

test: $(VENV)/.has-test
	$(BIN)/pytest -n 2 --dist loadgroup -m "not system and not experiments"

test-system: $(VENV)/.has-test
	$(BIN)/pytest -m system

test-experiments: $(VENV)/.has-test $(VENV)/.has-experiments
	$(BIN)/pytest -m experiments

# With its training, which needs torch. Without that, it is one of the system tests.
test-tutorial: $(VENV)/.has-test
	$(BIN)/python -m pip install --quiet stable-baselines3
	$(BIN)/pytest tests/test_tutorial.py

# The tests, on the lowest version of each dependency that pyproject.toml allows.
LOWEST ?= build/lowest
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\([^,"]*\).*/\1==\2/p' pyproject.toml > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/pins.txt --editable ".[test]"
	$(LOWEST)/bin/pytest -m "not system and not experiments" $(ONLY)

faults: $(VENV)/.has-core
	PYTHONPATH=tests $(BIN)/python -m support.campaign

# Fleets on pc-gym and SUMO. They take a gigabyte, and safemesh does not depend on them.
simulators: $(VENV)/.has-simulators
	$(BIN)/python examples/simulators/four_tanks.py
	$(BIN)/python examples/simulators/platoon.py

# Writes the root's Dockerfile and docker-compose.yml again, with their bundles.
deployment: $(VENV)/.has-core
	$(BIN)/safemesh deploy examples/chain3.toml --learner push --plant worst --out .

# ampyc lists Jupyter and Qt among its needs. Those that its filter has are in the bench extra.
bench: $(VENV)/.has-bench
	$(BIN)/python -m pip install --quiet --no-deps ampyc==0.0.3
	$(BIN)/python -m benchmarks $(ONLY)

# mypy, import-linter and mkdocstrings skip the folders that pyproject.toml maps into the package,
# so they get a tree of links with the installed layout.
tree:
	rm -rf build/tree/safemesh && mkdir -p build/tree/safemesh
	for source in $(SOURCES); do ln -s ../../../$$source build/tree/safemesh/; done

docs: $(VENV)/.has-docs tree
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict

lint: $(VENV)/.has-lint tree
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd build/tree && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml -p safemesh
	cd build/tree && $(abspath $(BIN))/lint-imports --no-cache --config ../../pyproject.toml

clean:
	rm -rf $(VENV) build dist *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "safemesh needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV) || { rm -f $(BIN)/python; exit 1; }

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-simulators: examples/simulators/requirements.txt $(VENV)/.has-core
	$(BIN)/python -m pip install --quiet --requirement $<
	$(BIN)/python -m pip install --quiet --no-deps pcgym==0.1.8
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
