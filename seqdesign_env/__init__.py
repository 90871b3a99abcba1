"""A sequential trial with covariates, as the Gymnasium environment `SequentialTrial-v0`."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

import gymnasium

from seqdesign_env.common.warn import SeqdesignWarning
from seqdesign_env.compat import moved, pickles
from seqdesign_env.episodes import tasks
from seqdesign_env.episodes.tasks import TASKS
from seqdesign_env.model.families.custom import CustomFamily
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.scenario import Scenario, load_scenario
from seqdesign_env.trial.known_design import exchange
from seqdesign_env.trial.state import TrialState

if TYPE_CHECKING:
    from seqdesign_env.model.fitting.classifier import CauchyLogisticRegression, SeparationError

__all__ = [
    "TASKS",
    "CauchyLogisticRegression",
    "CustomFamily",
    "Scenario",
    "SeparationError",
    "SeqdesignWarning",
    "TrialProtocol",
    "TrialState",
    "exchange",
    "load_scenario",
]

sys.meta_path.insert(0, moved.Finder())
pickles.install()

_ENTRY_POINTS: dict[str, Any] = {
    "entry_point": "seqdesign_env.env:SequentialTrialEnv",
    "vector_entry_point": "seqdesign_env.vector:SequentialTrialVectorEnv",
}
gymnasium.register("SequentialTrial-v0", **_ENTRY_POINTS)
tasks.register(**_ENTRY_POINTS)


def __getattr__(name: str) -> Any:
    """Find the version, or import the classifier, when asked: scikit-learn takes a second."""
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("seqdesign")
    if name in __all__:
        return getattr(importlib.import_module("seqdesign_env.model.fitting.classifier"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
