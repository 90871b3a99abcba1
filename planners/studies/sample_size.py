"""The number of subjects that each planner needs for a given power."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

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

_TOLERANCE = 0.003  # The search ends at a power from the target to twice this above it.
_LARGE = 4000  # The number of subjects in the trials that stand for large-sample theory
_LOG_SIZES = -10.0, 28.0  # The range in which that theory looks for a size
_GLANCE = 64  # Trials of a pilot, or at the largest size if theory calls the search hopeless
_AGREEMENT = 2.0  # A pilot's size is trusted if it is within this factor of theory's.
_LEAST_GAP = 0.01  # Sizes closer than this share are the same for any practical purpose.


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
    """Find by simulation how many subjects each planner needs for a given power.

    The power is that of the scenario's primary contrast, tested as its `[analysis]` says. It is
    the power that `compare` gives at that size with the same seed and replicates.

    Args:
        scenario: The trial, in any form that `load_scenario` takes. Its own size is ignored.
        planners: The rules to size, by name.
        power: The chance of a significant result that is wanted.
        replicates: The number of trials to simulate at each size that is tried.
        seed: The same seed gives the same trials.
        workers: The number of cores to use; −1 for all.
        max_subjects: The largest size to try.
        progress: Whether to show a progress bar. By default there is one in a terminal.

    Returns:
        A table with a row for each planner. `subjects` is the size, and `subjects_low` to
        `subjects_high` is its 95% Monte Carlo interval. `power` and `power_se` were found at that
        size, and `expected_subjects` allows for early stops. `attrs["notes"]` lists sentences that
        say which effect the size is for, and anything else that a reader must know.

    Example:
        >>> from planners import Random, sample_size
        >>> trial = {"subjects": 50, "response": "normal", "coding": "indicator"}
        >>> trial["truth"] = {"coefficients": {"treatment": 1}}
        >>> sizes = sample_size(trial, {"random": Random()}, power=0.8, replicates=400)
        >>> bool(sizes.subjects_low["random"] <= 33 <= sizes.subjects_high["random"])
        True
    """
    loaded = load_scenario(scenario)
    protocol = loaded.protocol
    rough_size(loaded, power, max_subjects)  # It checks them.
    checks.whole("replicates", replicates, 1, MAX_TRIALS)
    seed = checks.whole("seed", seed, 0)
    rows, frames, described = {}, [], []
    rules = checked_planners(planners, protocol)
    for name, planner in rules.items():
        simulate = Trials(loaded, name, planner, seed, workers, progress)
        rows[name], frame = _solve(loaded, name, simulate, power, max_subjects, replicates)
        frames.append(frame)
        described += build_manifest(simulate.job, replicates)["planners"]
    sizes = pd.DataFrame.from_dict(rows, orient="index").rename_axis("planner")
    trials = pd.concat(frames)
    sizes.attrs["notes"] = [
        *notes.about_scenario(loaded.again(subjects=int(sizes["subjects"].iloc[0]))),
        *notes.about_rules(protocol, rules),
        *notes.caveats(protocol, rules),
        *notes.about_trials(described, trials),
        *_too_close(sizes, trials, replicates),
    ]
    return sizes


def _too_close(sizes: pd.DataFrame, trials: pd.DataFrame, replicates: int) -> list[str]:
    """A note on the rules whose sizes differ by no more than Monte Carlo error, if there are any.

    The gap between two noisy sizes says little about the real one. The trials' standard errors are
    far steadier, so they give the gap that more replicates would have to resolve.
    """
    half_widths = np.log(sizes["subjects_high"] / sizes["subjects_low"].clip(lower=1)) / 2
    variances = (trials["standard_error"] ** 2 * trials["subjects"]).groupby(trials["planner"])
    typical = variances.median()
    pairs = {}
    for one, other in itertools.combinations(sizes.index, 2):
        error = math.hypot(half_widths[one], half_widths[other])
        if abs(math.log(sizes["subjects"][one] / sizes["subjects"][other])) <= error:
            gap = abs(math.log(typical[one] / typical[other]))
            pairs[f"{one} and {other}"] = gap if gap > _LEAST_GAP else _LEAST_GAP, error
    if not pairs:
        return []
    gap, error = max(pairs.values())
    needed = float(f"{replicates * max(error / gap, 1.5) ** 2:.2g}")
    everyone = len(pairs) == math.comb(len(sizes), 2) > 1
    return [
        f"The sizes of {'these rules' if everyone else '; '.join(pairs)} cannot be told apart: "
        "they differ by no more than Monte Carlo error, so do not rank the rules by them. Their "
        f"standard errors suggest a real gap of at most about {gap:.0%}, and it would take about "
        f"{needed:,.0f} replicates to show that."
    ]


def _solve(
    scenario: Scenario, name: str, source: Trials, power: float, most: int, trials: int
) -> tuple[dict[str, float], pd.DataFrame]:
    """Search for one planner's size. Returns its row of the table, and its trials of that size."""
    simulate = functools.cache(source)

    def reached(subjects: int, replicates: int = trials) -> Estimate:
        return proportion(simulate(subjects, replicates)["rejected"].to_numpy())

    def shortfall(log_size: float) -> float:
        return power + _TOLERANCE - reached(round(math.exp(log_size))).value

    # The normal approximation gives the start, and the slope in log n.
    guess = _theory(scenario, power)
    slope = _power_curve(scenario, _signals(scenario), power)[1]
    least = _least(scenario)
    limits = math.log(least), math.log(max(most, least))
    subjects, replicates = max(most, least), min(trials, _GLANCE)
    if guess <= most or reached(subjects, replicates).high >= power:
        pilot = _power_curve(
            scenario, _signals(scenario, simulate(scenario.protocol.subjects, _GLANCE)), power
        )[0]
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
    frame = simulate(subjects, trials)
    slope = _power_curve(scenario, _signals(scenario, frame), power)[1]
    spread = math.exp(min((found.high - found.low) / 2 / slope, 5))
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


def _signals(scenario: Scenario, trials: pd.DataFrame | None = None) -> Floats:
    """For each of these trials, or of a few large ones: the mean of its z, over √subjects.

    It is negative where a one-sided test faces the other way.
    """
    protocol = scenario.protocol
    null = protocol.analysis.nulls[0]
    if trials is None:
        distances, variances = _large_trials(scenario)
    else:
        distances = trials["true_effect"].to_numpy() - null
        variances = (trials["standard_error"] ** 2 * trials["subjects"]).to_numpy()
    signals: Floats = distances / np.sqrt(variances)
    if null or protocol.spec.analysis.sides == 1:
        return signals * (-math.copysign(1, null) if null else protocol.family.good_sign)
    return np.abs(signals)


def _power_curve(scenario: Scenario, signals: Floats, power: float) -> tuple[float, float]:
    """By normal theory: the size that has this power, and the slope of power in log size there.

    If each trial draws its own truth, power is an average over their `signals`. It then rises
    more slowly than any one trial's, so a given error in power is a larger one in size.
    """
    settings = scenario.protocol.spec.analysis
    critical = -float(ndtri(settings.alpha / settings.sides))

    def density(z: Floats | float) -> Floats:
        return np.asarray(np.exp(-np.square(z) / 2) / math.sqrt(2 * math.pi))

    def shortfall(log_size: float) -> float:
        return power - float(np.mean(ndtr(signals * math.exp(log_size / 2) - critical)))

    if scenario.truth.spread.any() and shortfall(_LOG_SIZES[0]) > 0 > shortfall(_LOG_SIZES[1]):
        from scipy.optimize import brentq

        size = math.exp(brentq(shortfall, *_LOG_SIZES))
        means = signals * math.sqrt(size)
        return size, max(float(np.mean(density(means - critical) * means / 2)), 1e-3)
    needed = critical + float(ndtri(power))
    size = needed**2 / max(float(np.median(signals**2)), 1e-12)
    return size, needed / 2 * float(density(ndtri(power)))


def _theory(scenario: Scenario, power: float) -> float:
    """The size that large-sample theory gives, allowing for dropout and an early close."""
    spec = scenario.protocol.spec
    responding = (1 - spec.dropout) * (1 - spec.shortfall / 2)
    return _power_curve(scenario, _signals(scenario), power)[0] / responding


@functools.lru_cache(maxsize=4)
def _large_trials(scenario: Scenario) -> tuple[Floats, Floats]:
    """Simulate a few large trials with the planned shares of the arms, for large-sample theory.

    Returns each one's true distance from the null, and n times the variance of its estimate.
    """
    protocol = scenario.protocol
    simple: dict[str, Any] = {"initial": 0, "stopping": {}, "dropout": 0, "shortfall": 0}
    if cohort := scenario.to_dict().get("cohort"):
        simple["cohort"] = cohort | {"order": "resample"}
    large = scenario.again(subjects=_LARGE, **simple)
    draws = draw_trials(
        large, Streams.of_replicates(0, 0, 128 if scenario.truth.spread.any() else 8)
    )
    turns = np.outer(np.arange(_LARGE), 1 / protocol.shares)  # When each arm's next turn is due
    order = np.argsort(turns, axis=None, kind="stable")[:_LARGE] % len(protocol.arms)
    arms = np.tile(order, (len(draws.noise), 1))
    errors = Simulator(large.protocol, draws._replace(initial=arms)).state.analysis().errors[:, 0]
    distances = large.true_effects(draws.truth)[:, 0] - protocol.analysis.nulls[0]
    return np.where(np.abs(distances) > 1e-7 * errors, distances, 0.0), _LARGE * errors**2
