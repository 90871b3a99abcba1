"""Allocation rules for the sequential trial, and the tools to compare them.

Each name is imported when it is first used, so that the command starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from planners.agent import Agent
    from planners.atkinson import Atkinson
    from planners.backward import BackwardInduction
    from planners.balancing_walk import BalancingWalk
    from planners.benchmark import plots
    from planners.benchmark.compare import compare
    from planners.benchmark.frontier import frontier
    from planners.benchmark.rerandomisation import rerandomisation_test
    from planners.benchmark.sample_size import sample_size
    from planners.benchmark.study import Study, load_study
    from planners.blocks import PermutedBlocks
    from planners.caraee import Caraee
    from planners.efron import Efron
    from planners.exchange import Exchange
    from planners.minimisation import HuHu, Minimisation
    from planners.myopic import Myopic
    from planners.optimal_coin import OptimalCoin
    from planners.oracle import Oracle
    from planners.play import PlannerError
    from planners.policy import Decision, Planner
    from planners.random import Random
    from planners.rollout import Rollout

_HOMES = {
    "Agent": "agent",
    "Atkinson": "atkinson",
    "BackwardInduction": "backward",
    "BalancingWalk": "balancing_walk",
    "Caraee": "caraee",
    "Decision": "policy",
    "Efron": "efron",
    "Exchange": "exchange",
    "HuHu": "minimisation",
    "Minimisation": "minimisation",
    "Myopic": "myopic",
    "OptimalCoin": "optimal_coin",
    "Oracle": "oracle",
    "PermutedBlocks": "blocks",
    "Planner": "policy",
    "PlannerError": "play",
    "Random": "random",
    "Rollout": "rollout",
    "Study": "benchmark.study",
    "compare": "benchmark.compare",
    "frontier": "benchmark.frontier",
    "load_study": "benchmark.study",
    "rerandomisation_test": "benchmark.rerandomisation",
    "sample_size": "benchmark.sample_size",
}
__all__ = [
    "Agent",
    "Atkinson",
    "BackwardInduction",
    "BalancingWalk",
    "Caraee",
    "Decision",
    "Efron",
    "Exchange",
    "HuHu",
    "Minimisation",
    "Myopic",
    "OptimalCoin",
    "Oracle",
    "PermutedBlocks",
    "Planner",
    "PlannerError",
    "Random",
    "Rollout",
    "Study",
    "compare",
    "frontier",
    "load_study",
    "plots",
    "rerandomisation_test",
    "sample_size",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("planners.benchmark.plots")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"planners.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
