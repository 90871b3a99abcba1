"""The number of subjects that each planner needs for a given power."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from planners.core.policy import Planner
from planners.core.roots import falling_root
from planners.studies.compare import checked_planners, compare
from planners.studies.statistics import proportion
from seqdesign_env.common import checks
from seqdesign_env.common.fields import MAX_SUBJECTS
from seqdesign_env.scenario.scenario import Scenario, ScenarioLike, load_scenario

_TOLERANCE = 0.003


def sample_size(
    scenario: ScenarioLike,
    planners: Mapping[str, Any],
    power: float = 0.8,
    replicates: int = 1000,
    seed: int = 0,
    workers: int = 1,
    *,
    max_subjects: int = 5000,
    progress: bool | None = None,
) -> pd.DataFrame:
    """For each planner, the n at which the simulated power of the first contrast reaches `power`.

    The columns are `subjects`, its 95% Monte Carlo interval `subjects_low` to `subjects_high`,
    the `power` found there with its `power_se`, and `expected_subjects` under any stopping rule.
    """
    loaded = load_scenario(scenario)
    protocol, settings = loaded.protocol, loaded.protocol.spec.analysis
    checks.number("power", power, settings.alpha, 1, strict=True)
    checks.whole("max_subjects", max_subjects, 1, MAX_SUBJECTS)
    if not (
        protocol.contrasts[0] @ loaded.truth.coefficients
        or protocol.contrasts[0] ** 2 @ loaded.truth.spread
    ):
        raise ValueError(
            "the true effect is zero, so no size has power; set it in truth.coefficients"
        )
    options = {"seed": seed, "workers": workers, "progress": progress}
    rows = {
        name: _solve(loaded, name, planner, power, max_subjects, replicates, options)
        for name, planner in checked_planners(planners, protocol).items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("planner")


def _solve(
    scenario: Scenario,
    name: str,
    planner: Planner,
    power: float,
    most: int,
    trials: int,
    options: dict[str, Any],
) -> dict[str, float]:
    protocol, settings = scenario.protocol, scenario.protocol.spec.analysis

    @functools.cache
    def simulate(subjects: int, replicates: int = trials) -> pd.DataFrame:
        resized = scenario.replace(subjects=subjects)
        return compare(
            resized, {name: planner}, replicates, bound=False, curves=0, **options
        ).trials

    def shortfall(log_size: float) -> float:
        return power + _TOLERANCE - float(simulate(round(math.exp(log_size)))["rejected"].mean())

    # The normal approximation, from a small pilot, gives the start and the slope in log n.
    pilot = simulate(protocol.subjects, 64)
    z_power = float(ndtri(power))
    needed = z_power - float(ndtri(settings.alpha / settings.sides))
    signal = np.median(pilot["true_effect"] ** 2 / pilot["standard_error"] ** 2 / pilot["subjects"])
    guess = needed**2 / max(signal, 1e-12)
    slope = needed / 2 * math.exp(-(z_power**2) / 2) / math.sqrt(2 * math.pi)
    edges = np.diff([0, *protocol.spec.stopping.looks, 1])
    least = math.ceil(
        max((protocol.initial + 1) / edges[0], 2 / edges.min(), len(protocol.terms) + 1)
    )
    limits = (math.log(least), math.log(max(most, least)))
    subjects = most
    if guess <= 2 * most:
        start = float(np.clip(math.log(guess), *limits))
        subjects = round(math.exp(falling_root(shortfall, start, -slope, _TOLERANCE, limits)[0]))
    if guess > 2 * most or simulate(subjects)["rejected"].mean() < power - 1e-12:
        raise ValueError(
            f"planner {name!r} does not reach power {power:g} within {most:,} subjects (a pilot "
            f"suggests {guess:,.0f}); raise max_subjects, or check the effect's size and direction"
        )
    found = proportion(simulate(subjects)["rejected"].to_numpy())
    spread = math.exp(min((found.high - found.low) / 2 / slope, 5))
    return {
        "subjects": subjects,
        "subjects_low": math.floor(subjects / spread),
        "subjects_high": math.ceil(subjects * spread),
        "power": found.value,
        "power_se": found.se,
        "expected_subjects": float(simulate(subjects)["subjects"].mean()),
    }
