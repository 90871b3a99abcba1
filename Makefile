PYTHON ?= python3
BIN := .venv/bin
LOWEST := build/lowest

.PHONY: demo test test-slow test-extras test-lowest lint docs benchmark

# The paper's three planners and rationing, on the paper's trial and on one with few places.
demo: .venv/installed
	@$(BIN)/python examples/demo.py

test: .venv/installed
	$(BIN)/python -m pytest -n 2

test-slow: .venv/installed
	$(BIN)/python -m pytest -n 2 -m "slow and not extras"

# Needs the other extras, which bring PyTorch.
test-extras: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[rl,minari,dask]"
	$(BIN)/python -m pytest -m extras

# Each dependency at the lowest version that pyproject.toml allows, in an environment of its own.
# Their own dependencies are the newest, which warn of what those versions call.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/pins.txt --editable ".[test]"
	NUMBA_CACHE_DIR=$(CURDIR)/$(LOWEST)/kernels $(LOWEST)/bin/python -m pytest -W ignore::DeprecationWarning

lint: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[lint]"
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed
	$(BIN)/python -c "import furo, myst_parser" 2> /dev/null || \
		$(BIN)/python -m pip install --quiet --editable ".[docs]"
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs/site . build/site
	@echo "Open build/site/index.html"

benchmark: .venv/installed
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/cold_start.py
	$(BIN)/python benchmarks/real_sized.py
	$(BIN)/python benchmarks/tasks.py
	$(BIN)/python benchmarks/growth.py
	$(BIN)/python benchmarks/looking_ahead.py speed
	$(BIN)/python benchmarks/own_model.py

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@
