"""The number of subjects that each planner needs for a given power."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from planners.core.roots import falling_root
from planners.studies import notes
from planners.studies.compare import MAX_TRIALS, checked_planners
from planners.studies.running.power import Trials
from planners.studies.statistics import Estimate, proportion
from planners.studies.storage.manifest import build_manifest
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.fields import MAX_SUBJECTS
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.scenario import Scenario, ScenarioLike, load_scenario
from seqdesign_env.trial.draws import draw_trials
from seqdesign_env.trial.simulator import Simulator

_TOLERANCE = 0.003
_LARGE = 4000  # Subjects
_GLANCE = 64  # Trials of a pilot, or at the largest size if theory calls the search hopeless
_AGREEMENT = 2.0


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
    `attrs["notes"]` says what effect that is for.
    """
    loaded = load_scenario(scenario)
    protocol = loaded.protocol
    rough_size(loaded, power, max_subjects)  # It checks them.
    checks.whole("replicates", replicates, 1, MAX_TRIALS)
    seed = checks.whole("seed", seed, 0)
    rows, frames, described = {}, [], []
    for name, planner in checked_planners(planners, protocol).items():
        simulate = Trials(loaded, name, planner, seed, workers, progress)
        rows[name], frame = _solve(loaded, name, simulate, power, max_subjects, replicates)
        frames.append(frame)
        described += build_manifest(simulate.job, replicates)["planners"]
    sizes = pd.DataFrame.from_dict(rows, orient="index").rename_axis("planner")
    trials = pd.concat(frames)
    sizes.attrs["notes"] = notes.about_scenario(loaded) + notes.about_trials(described, trials)
    return sizes


def _solve(
    scenario: Scenario, name: str, source: Trials, power: float, most: int, trials: int
) -> tuple[dict[str, float], pd.DataFrame]:
    """One planner's row, and its trials at that size."""
    simulate = functools.cache(source)

    def reached(subjects: int, replicates: int = trials) -> Estimate:
        return proportion(simulate(subjects, replicates)["rejected"].to_numpy())

    def shortfall(log_size: float) -> float:
        return power + _TOLERANCE - reached(round(math.exp(log_size))).value

    # The normal approximation gives the start, and the slope in log n.
    z_power = float(ndtri(power))
    guess = _theory(scenario, power)
    slope = _needed(scenario, power) / 2 * math.exp(-(z_power**2) / 2) / math.sqrt(2 * math.pi)
    least = _least(scenario)
    limits = math.log(least), math.log(max(most, least))
    subjects, replicates = max(most, least), min(trials, _GLANCE)
    if guess <= most or reached(subjects, replicates).high >= power:
        pilot = _from_pilot(scenario, simulate(scenario.protocol.subjects, _GLANCE), power)
        trusted = guess / _AGREEMENT < pilot < guess * _AGREEMENT  # Not so if events are rare
        start = float(np.clip(math.log(pilot if trusted else guess), *limits))
        subjects = round(math.exp(falling_root(shortfall, start, -slope, _TOLERANCE, limits)[0]))
        replicates = trials
    found = reached(subjects, replicates)
    if found.value < power - 1e-12:
        raise ValueError(
            f"planner {name!r} does not reach power {power:g} within {most:,} subjects: it has "
            f"{found.value:.2f} there, and large-sample theory asks for {guess:,.0f}. Raise "
            "max_subjects, or check the effect's size and direction"
        )
    spread = math.exp(min((found.high - found.low) / 2 / slope, 5))
    frame = simulate(subjects, trials)
    return {
        "subjects": subjects,
        "subjects_low": math.floor(subjects / spread),
        "subjects_high": math.ceil(subjects * spread),
        "power": found.value,
        "power_se": found.se,
        "expected_subjects": float(frame["subjects"].mean()),
    }, frame


def rough_size(scenario: Scenario, power: float, most: int) -> int:
    """The size that large-sample theory gives, within the limits of the search."""
    protocol = scenario.protocol
    checks.number("power", power, protocol.spec.analysis.alpha, 1, strict=True)
    checks.whole("max_subjects", most, 1, MAX_SUBJECTS)
    if not _large_trials(scenario)[0].any():
        raise ValueError(
            f"the true effect is {'at the margin' if protocol.analysis.nulls[0] else 'zero'}, so "
            "no size has power; set it in truth.coefficients"
        )
    return max(round(min(_theory(scenario, power), most)), _least(scenario))


def _least(scenario: Scenario) -> int:
    """The smallest n that leaves room for the model, the initial design and the looks."""
    protocol, spec = scenario.protocol, scenario.protocol.spec
    edges = np.diff([0, *spec.stopping.looks, 1])
    first_end = min(edges[0], 1 - spec.shortfall)
    return math.ceil(max((spec.initial + 1) / first_end, 2 / edges.min(), len(protocol.terms) + 1))


def _needed(scenario: Scenario, power: float) -> float:
    """The mean of z that gives this power."""
    settings = scenario.protocol.spec.analysis
    return float(ndtri(power) - ndtri(settings.alpha / settings.sides))


def _from_pilot(scenario: Scenario, trials: pd.DataFrame, power: float) -> float:
    distances = trials["true_effect"] - scenario.protocol.analysis.nulls[0]
    signal = float(np.median(distances**2 / trials["standard_error"] ** 2 / trials["subjects"]))
    return _needed(scenario, power) ** 2 / max(signal, 1e-12)


def _theory(scenario: Scenario, power: float) -> float:
    spec = scenario.protocol.spec
    responding = (1 - spec.dropout) * (1 - spec.shortfall / 2)
    distances, variances = _large_trials(scenario)
    signal = float(np.median(distances**2 / variances))  # The squared z that one subject adds
    return _needed(scenario, power) ** 2 / max(signal * responding, 1e-12)


@functools.lru_cache(maxsize=4)
def _large_trials(scenario: Scenario) -> tuple[Floats, Floats]:
    """Large trials with even arms: each one's true distance from the null, and n × its variance."""
    protocol = scenario.protocol
    simple: dict[str, Any] = {"initial": 0, "stopping": {}, "dropout": 0, "shortfall": 0}
    if cohort := scenario.to_dict().get("cohort"):
        simple["cohort"] = cohort | {"order": "resample"}
    large = scenario.again(subjects=_LARGE, **simple)
    draws = draw_trials(
        large, Streams.of_replicates(0, 0, 32 if scenario.truth.spread.any() else 8)
    )
    arms = np.tile(np.arange(_LARGE) % len(protocol.arms), (len(draws.noise), 1))
    errors = Simulator(large.protocol, draws._replace(initial=arms)).state.analysis().errors[:, 0]
    distances = large.true_effects(draws.truth)[:, 0] - protocol.analysis.nulls[0]
    return np.where(np.abs(distances) > 1e-7 * errors, distances, 0.0), _LARGE * errors**2
