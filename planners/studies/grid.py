"""Trials that differ in a few settings, for a benchmark."""

import csv
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

from seqdesign_env.common import checks
from seqdesign_env.env import SequentialTrialEnv
from seqdesign_env.scenario.scenario import Scenario, ScenarioLike, load_scenario
from seqdesign_env.scenario.sources import environment_settings

_MOST = 10_000


class Label(str):
    """A trial's name in a grid. It carries its `settings`, so grids can be merged or filtered."""

    settings: dict[str, Any]


def grid(scenario: ScenarioLike, settings: Mapping[str, Iterable[Any]]) -> dict[str, ScenarioLike]:
    """Make a trial for every combination of some settings, to give to `benchmark`.

    Args:
        scenario: The trial to start from, in any form that `load_scenario` takes.
        settings: The values to try, by a key of the scenario file. Dots lead into a section, as in
            "truth.coefficients.z", and a name that has a dot of its own goes in double quotes. For
            a task or an environment, a key may also be an argument, such as "guess_price".

    Returns:
        Each scenario by its label, with the last setting changing fastest. A task or an environment
        gives environments, which keep its observation, action, reward and prices.

    Example:
        >>> from planners import grid
        >>> list(grid("paper-static", {"subjects": [20, 50], "truth.coefficients.z": [2]}))
        ['subjects=20, truth.coefficients.z=2', 'subjects=50, truth.coefficients.z=2']
    """
    if not (isinstance(settings, Mapping) and settings):
        raise ValueError('settings must map keys to their values, as in {"subjects": [20, 50]}')
    choices = [_values(key, values) for key, values in settings.items()]
    checks.whole("the number of trials in a grid", math.prod(map(len, choices)), 1, _MOST)
    start, arguments = load_scenario(scenario), environment_settings(scenario) or {}
    arguments.pop("scenario", None)
    trials: dict[str, ScenarioLike] = {}
    for values in itertools.product(*choices):
        chosen = dict(zip(settings, values, strict=True))
        label = Label(", ".join(f"{key}={value}" for key, value in chosen.items()))
        label.settings = chosen
        own = {key: chosen.get(key, value) for key, value in arguments.items()}
        try:
            changed = _changed(start, {key: x for key, x in chosen.items() if key not in own})
            trials[label] = SequentialTrialEnv(changed, **own) if own else changed
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from None
    return trials


def _values(key: str, values: Any) -> list[Any]:
    """A setting's values as a list, with Python's numbers in place of NumPy's."""
    listed = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    plain = [x.tolist() if hasattr(x, "tolist") else x for x in (values if listed else ())]
    if not (key and plain) or len(set(map(str, plain))) < len(plain):
        raise ValueError(f"setting {key!r} needs a list of different values, not {values!r:.60}")
    return plain


def _changed(scenario: Scenario, settings: dict[str, Any]) -> Scenario:
    """The scenario with each dotted key set, and the rest of that key's section as it was."""
    sections: dict[str, Any] = {}
    for key, value in settings.items():
        path = next(csv.reader([key], delimiter="."))
        sections[path[0]] = _with(sections.get(path[0], scenario.setting(path[0])), path[1:], value)
    return scenario.replace(**sections)


def _with(section: Any, path: list[str], value: Any) -> Any:
    if not path:
        return value
    if not isinstance(section, Mapping):
        raise ValueError(f"{section!r:.60} is not a section, so it has no key {path[0]!r}")
    return {**section, path[0]: _with(section.get(path[0], {}), path[1:], value)}
