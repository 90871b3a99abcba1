"""Lets modules be imported by the paths that they had in earlier releases.

Pickles and users' programs name those paths, so a module that moves gets an entry here.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_DESIGN = "callback completion criteria exchange information problem relaxation"
_FITTING = "classifier cox estimate least_squares newton posterior regression sample wald"
_DRAFTING = "arms choices columns covariates draft leaks names response"

MOVED = {
    "state": "trial.state",
    "common.moved": "compat.moved",
    "streams": "common.streams",
    "scenario.template": "drafting.template",
    "scenario.true_effects": "trial.true_effects",
    "tables.guessing": "drafting",
    "tables.labels": "tables.packages",
    "scenario.gaps": "scenario.records",
    "inference.overdispersion": "inference.variances",
    "episodes.rewards": "trial.rewards",
    **{f"model.{name}": f"model.design.{name}" for name in _DESIGN.split()},
    **{f"model.{name}": f"model.fitting.{name}" for name in _FITTING.split()},
    **{f"tables.guessing.{name}": f"drafting.{name}" for name in _DRAFTING.split()},
}
"""Each old path within `seqdesign_env`, and the path that the module has now."""


class Alias:
    """A loader, in Python's import protocol, that gives an existing module a second name."""

    def __init__(self, current_path: str) -> None:
        self._current_path = current_path

    def spec(self, old_path: str) -> ModuleSpec:
        """What a finder returns so that importing `old_path` uses this loader."""
        return ModuleSpec(old_path, self)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's empty placeholder will do, since `exec_module` replaces it."""

    def exec_module(self, placeholder: ModuleType) -> None:
        """Put the real module in the placeholder's place."""
        sys.modules[placeholder.__name__] = importlib.import_module(self._current_path)


class Finder:
    """A finder, in Python's import protocol, for the old paths within `seqdesign_env`."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        """How to import `name` if it is an old path, and otherwise None."""
        package, _dot, path = name.partition(".")
        if package != "seqdesign_env" or path not in MOVED:
            return None
        return Alias(f"{package}.{MOVED[path]}").spec(name)
