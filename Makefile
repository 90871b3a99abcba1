PYTHON ?= python3
BIN := .venv/bin
LOWEST := build/lowest

.PHONY: demo test test-slow test-extras test-lowest lint docs benchmark

# The paper's three planners, beside a fair coin, on the paper's trial and on a real one.
demo: .venv/installed
	@echo "Three planners allocate the same simulated subjects. myopic treats each subject as the last,"
	@echo "backward looks a few subjects ahead, and rollout simulates the rest of the trial. random is"
	@echo "a fair coin, for comparison. The first run also compiles them, which can take a minute."
	@echo "The paper asks whether looking ahead gives a more precise trial: see the loss column."
	@echo
	@echo "1. The paper's trial: 100 subjects, one binary covariate and a binary response."
	@echo
	@$(BIN)/seqdesign compare paper-static --brief --replicates 300 -p myopic \
		-p backward:horizon=3 -p rollout:trajectories=10 -p random
	@echo
	@echo "2. A real trial, run again with its own 602 patients: indomethacin against placebo."
	@echo "   It has few replicates, to be quick, so the intervals are wide."
	@echo
	@$(BIN)/python examples/indomethacin.py
	@$(BIN)/seqdesign compare examples/indomethacin.toml --brief --replicates 32 -p myopic \
		-p backward:horizon=1 -p rollout:trajectories=4 -p random
	@echo
	@echo "docs/concepts.md explains these measures, and examples/step_loop.py steps through a trial."

test: .venv/installed
	$(BIN)/python -m pytest -n 2

test-slow: .venv/installed
	$(BIN)/python -m pytest -n 2 -m "slow and not extras"

# Needs the other extras, which bring PyTorch.
test-extras: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[rl,minari,dask]" sb3-contrib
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

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@
