"""The number of subjects that each planner needs for a given power."""

import functools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from planners.core.policy import Planner
from planners.core.roots import falling_root
from planners.studies import notes
from planners.studies.compare import MAX_TRIALS, checked_planners, compare
from planners.studies.statistics import Estimate, proportion
from planners.studies.study import Study
from seqdesign_env.common import checks
from seqdesign_env.common.fields import MAX_SUBJECTS
from seqdesign_env.common.streams import Streams
from seqdesign_env.model.information import variances
from seqdesign_env.scenario.laws import typical_subjects
from seqdesign_env.scenario.scenario import Scenario, ScenarioLike, load_scenario

_TOLERANCE = 0.003
_GLANCE = 64  # Trials at the largest size, before a search that theory calls hopeless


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
    checks.whole("replicates", replicates, 1, MAX_TRIALS)
    options = {"seed": seed, "workers": workers, "progress": progress}
    rows, studies = {}, []
    for name, planner in checked_planners(planners, protocol).items():
        rows[name], study = _solve(loaded, name, planner, power, max_subjects, replicates, options)
        studies.append(study)
    sizes = pd.DataFrame.from_dict(rows, orient="index").rename_axis("planner")
    described = [study.manifest["planners"][0] for study in studies]
    trials = pd.concat([study.trials for study in studies])
    sizes.attrs["notes"] = notes.about_scenario(loaded) + notes.about_trials(described, trials)
    return sizes


def _solve(
    scenario: Scenario,
    name: str,
    planner: Planner,
    power: float,
    most: int,
    trials: int,
    options: dict[str, Any],
) -> tuple[dict[str, float], Study]:
    """One planner's row, and its study at that size."""
    protocol = scenario.protocol
    settings = protocol.spec.analysis

    @functools.cache
    def simulate(subjects: int, replicates: int) -> Study:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They were given when it was loaded.
            resized = scenario.replace(subjects=subjects)
        return compare(resized, {name: planner}, replicates, bound=False, curves=0, **options)

    def reached(subjects: int, replicates: int = trials) -> Estimate:
        return proportion(simulate(subjects, replicates).trials["rejected"].to_numpy())

    def shortfall(log_size: float) -> float:
        return power + _TOLERANCE - reached(round(math.exp(log_size))).value

    # The normal approximation gives the start, and the slope in log n.
    z_power = float(ndtri(power))
    needed = z_power - float(ndtri(settings.alpha / settings.sides))
    guess = needed**2 / max(_signal(scenario), 1e-12)
    slope = needed / 2 * math.exp(-(z_power**2) / 2) / math.sqrt(2 * math.pi)
    edges = np.diff([0, *protocol.spec.stopping.looks, 1])
    least = max((protocol.initial + 1) / edges[0], 2 / edges.min(), len(protocol.terms) + 1)
    least = math.ceil(least)
    limits = math.log(least), math.log(max(most, least))
    subjects, replicates = max(most, least), min(trials, _GLANCE)
    if guess <= most or reached(subjects, replicates).high >= power:
        start = float(np.clip(math.log(guess), *limits))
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
    study = simulate(subjects, trials)
    return {
        "subjects": subjects,
        "subjects_low": math.floor(subjects / spread),
        "subjects_high": math.ceil(subjects * spread),
        "power": found.value,
        "power_se": found.se,
        "expected_subjects": float(study.trials["subjects"].mean()),
    }, study


def _signal(scenario: Scenario) -> float:
    """The squared z that one subject adds in a large trial with even arms; the median, if drawn."""
    protocol, problem = scenario.protocol, scenario.protocol.problem
    beta = scenario.truth.draw(
        Streams.of_replicates(0, 0, 65 if scenario.truth.spread.any() else 1)
    )
    features = problem.features(typical_subjects(scenario.truth.law, protocol.subjects, 2048))
    subjects = np.tile(features, (len(beta), 1, 1))
    counts = np.full(subjects.shape[:2], 1 / len(features))
    information = problem.relax(beta, subjects, counts, iterations=1).information
    primary = protocol.contrasts[:1]
    variance = variances(information, problem.basis.vectors(primary))[:, 0]
    return float(np.median((beta @ primary[0]) ** 2 / variance)) * (1 - protocol.spec.dropout)
