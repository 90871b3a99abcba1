PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-extras lint benchmark

demo: .venv/installed
	$(BIN)/seqdesign compare paper-static --replicates 300 --planner myopic \
		--planner backward:horizon=3 --planner rollout:trajectories=10 \
		--planner optimal:price=0.0009 --planner atkinson --planner random
	$(BIN)/python examples/indomethacin.py
	$(BIN)/seqdesign compare examples/indomethacin.toml --replicates 16 --planner myopic \
		--planner backward:horizon=1 --planner rollout:trajectories=4 \
		--planner optimal:price=0.0002 --planner atkinson --planner random

test: .venv/installed
	$(BIN)/python -m pytest -n 2

# Needs the other extras, which bring PyTorch.
test-extras: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[rl,minari,dask]" sb3-contrib
	$(BIN)/python -m pytest -m extras

lint: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[lint]"
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/installed
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/scale.py

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@
