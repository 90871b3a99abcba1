"""The example of a search planner, which uses only the public names."""

import runpy
from pathlib import Path

import pytest

from planners import Myopic, compare
from seqdesign_env import load_scenario

EXAMPLE = Path(__file__).parents[3] / "examples" / "tree_search.py"


def test_it_fits_in_eighty_lines():
    assert len(EXAMPLE.read_text().splitlines()) <= 80


@pytest.mark.slow
def test_it_spends_a_supply_better_than_the_myopic_rule():
    trial = load_scenario("Supply-v0").replace(subjects=30, supply={"treated": 6})
    rules = {"search": runpy.run_path(EXAMPLE)["TreeSearch"](), "myopic": Myopic()}
    efficiency = compare(trial, rules, 16, workers=1, curves=0).summary().efficiency
    assert efficiency["search"] > efficiency["myopic"] + 0.05
