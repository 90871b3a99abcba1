"""A sequential trial with covariates, as the Gymnasium environment `SequentialTrial-v0`."""

import importlib
from typing import TYPE_CHECKING, Any

import gymnasium

from seqdesign_env.known_design import exchange
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.scenario import Scenario, load_scenario

if TYPE_CHECKING:
    from seqdesign_env.model.classifier import CauchyLogisticRegression, SeparationError

__all__ = [
    "CauchyLogisticRegression",
    "Scenario",
    "SeparationError",
    "TrialProtocol",
    "exchange",
    "load_scenario",
]

gymnasium.register(
    "SequentialTrial-v0",
    entry_point="seqdesign_env.env:SequentialTrialEnv",
    vector_entry_point="seqdesign_env.vector:SequentialTrialVectorEnv",
)


def __getattr__(name: str) -> Any:
    """scikit-learn takes a second to import, so the classifier waits until it is asked for."""
    if name in __all__:
        return getattr(importlib.import_module("seqdesign_env.model.classifier"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
