"""Lists what is public: what the reference shows, and `tests/test_docstrings.py` checks."""

import functools
import inspect
import re
from pathlib import Path

import planners
import seqdesign_env
from planners.core.policy import Policy
from seqdesign_env.env import SequentialTrialEnv
from seqdesign_env.trial.imagined import Imagined
from seqdesign_env.vector import SequentialTrialVectorEnv

ROOT = Path(__file__).parents[2]

# Users get these from `gymnasium.make`, `Planner.bind` and `TrialState.imagine`, so no `__all__`
# lists them.
_UNLISTED = (SequentialTrialEnv, SequentialTrialVectorEnv, Policy, Imagined)

MADE_FOR_THE_USER = (
    seqdesign_env.Scenario,
    seqdesign_env.TrialProtocol,
    seqdesign_env.TrialState,
    planners.Study,
    Policy,
    Imagined,
)
"""Classes whose objects come from a function. Their constructors' arguments are not public."""


def public() -> dict[str, object]:
    """Each public function and class, once, by the path that imports it."""
    found = {item: f"{item.__module__}.{item.__name__}" for item in _UNLISTED}
    for name, module in [
        ("seqdesign_env", seqdesign_env),
        ("planners", planners),
        ("planners.plots", planners.plots),
    ]:
        for attribute in module.__all__:
            if callable(item := getattr(module, attribute)):
                found.setdefault(item, f"{name}.{attribute}")
    return {path: item for item, path in found.items()}


def members(cls: type) -> dict[str, object]:
    """The public methods and properties of a class.

    A member is public if its docstring has an example, if a subclass must define it, or if the
    manual uses it and it does not merely override a member of a base class.
    """
    found = {}
    for name, member in vars(cls).items():
        member = getattr(member, "__func__", member)  # A class method's own function
        is_property = isinstance(member, property | functools.cached_property)
        if name.startswith("_") or not (is_property or inspect.isfunction(member)):
            continue
        use = rf"\.{name}\b|`{name}`" if is_property else rf"[.`]{name}\("
        inherited = any(hasattr(base, name) for base in cls.__bases__)
        marked = ">>>" in (member.__doc__ or "") or getattr(member, "__isabstractmethod__", False)
        if marked or (not inherited and re.search(use, _manual())):
            found[name] = member
    return found


@functools.cache
def _manual() -> str:
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    return "\n".join(page.read_text("utf-8") for page in pages)
