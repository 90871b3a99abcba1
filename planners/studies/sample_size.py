"""The number of subjects that each planner needs for a given power."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from planners.core.coins import ratio_of
from planners.core.roots import falling_root
from planners.studies import diagnostics, notes
from planners.studies.compare import MAX_TRIALS, checked_planners
from planners.studies.normal_theory import large_trials, power_curve, signals_of, theory_size
from planners.studies.running.power import Trials, resized, size_unit
from planners.studies.statistics import Estimate, proportion
from planners.studies.wording import Note, note
from seqdesign_env.common import checks
from seqdesign_env.common.fields import MAX_SUBJECTS
from seqdesign_env.scenario.scenario import Scenario, ScenarioLike, load_scenario

_TOLERANCE = 0.003  # The search ends at a power from the target to twice this above it.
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

    If the scenario's calendar closes the trial at a number of events, it is that number that sets
    the power. So the events are found, and the subjects stay as the scenario has them.

    Args:
        scenario: The trial, in any form that `compare` takes. Its own size is ignored.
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
        say which effect the size is for, and anything else that a reader must know. A search
        for events gives `events`, `events_low` and `events_high` instead, beside the planned
        `subjects`. With any calendar, `duration` is the trial's mean length.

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
    if protocol.limits:
        raise ValueError(
            "a sample size cannot be searched for under supply or screened, which are counts for "
            "one size; remove them, or compare the sizes that you could run, each with its own "
            "limits"
        )
    rough_size(loaded, power, max_subjects)  # It checks them.
    checks.whole("replicates", replicates, 1, MAX_TRIALS)
    seed = checks.whole("seed", seed, 0)
    rows, frames = {}, []
    rules = checked_planners(planners, protocol, scenario)
    for name, planner in rules.items():
        simulate = Trials(loaded, name, planner, seed, workers, progress)
        rows[name], frame = _solve(loaded, name, simulate, power, max_subjects, replicates)
        frames.append(frame)
    sizes = pd.DataFrame.from_dict(rows, orient="index").rename_axis("planner")
    trials = pd.concat(frames)
    sizes.attrs["notes"] = [
        *notes.about_scenario(resized(loaded, int(sizes[size_unit(loaded)].iloc[0]))),
        *notes.about_rules(protocol, rules),
        *notes.caveats(protocol, rules),
        *diagnostics.about_trials(
            {x: ratio_of(rule, protocol) for x, rule in rules.items()}, trials
        ),
        *_too_close(sizes, trials, replicates, size_unit(loaded)),
    ]
    return sizes


def _too_close(sizes: pd.DataFrame, trials: pd.DataFrame, replicates: int, unit: str) -> list[Note]:
    """A note on the rules whose sizes differ by no more than Monte Carlo error, if there are any.

    The gap between two noisy sizes says little about the real one. The trials' standard errors are
    far steadier, so they give the gap that more replicates would have to resolve.
    """
    half_widths = np.log(sizes[f"{unit}_high"] / sizes[f"{unit}_low"].clip(lower=1)) / 2
    variances = (trials["standard_error"] ** 2 * trials[unit]).groupby(trials["planner"])
    typical = variances.median()
    pairs = {}
    for one, other in itertools.combinations(sizes.index, 2):
        error = math.hypot(half_widths[one], half_widths[other])
        if abs(math.log(sizes[unit][one] / sizes[unit][other])) <= error:
            gap = abs(math.log(typical[one] / typical[other]))
            pairs[f"{one} and {other}"] = gap if gap > _LEAST_GAP else _LEAST_GAP, error
    if not pairs:
        return []
    gap, error = max(pairs.values())
    needed = float(f"{replicates * max(error / gap, 1.5) ** 2:.2g}")
    everyone = len(pairs) == math.comb(len(sizes), 2) > 1
    which = "these rules" if everyone else "; ".join(pairs)
    return [note("close_sizes", pairs=which, gap=gap, replicates=needed)]


def _solve(
    scenario: Scenario, name: str, source: Trials, power: float, most: int, trials: int
) -> tuple[dict[str, float], pd.DataFrame]:
    """Search for one planner's size. Returns its row of the table, and its trials of that size."""
    simulate, unit, protocol = functools.cache(source), size_unit(scenario), scenario.protocol
    planned, remedy = protocol.subjects, "Raise max_subjects"
    if protocol.calendar and protocol.calendar.events:
        planned, most = protocol.calendar.events, min(most, protocol.subjects)
        remedy = "Raise subjects, or any calendar.closes, so that more events can happen"

    def reached(size: int, replicates: int = trials) -> Estimate:
        return proportion(simulate(size, replicates)["rejected"].to_numpy())

    def missing_power(log_size: float) -> float:
        return power + _TOLERANCE - reached(round(math.exp(log_size))).value

    # The normal approximation gives the start, and the slope of power in the log of the size.
    guess = theory_size(scenario, power)
    slope = power_curve(scenario, signals_of(scenario), power)[1]
    least = _least(scenario)
    limits = math.log(least), math.log(max(most, least))
    size, replicates = max(most, least), min(trials, _GLANCE)
    if guess <= most or reached(size, replicates).high >= power:
        pilot = power_curve(scenario, signals_of(scenario, simulate(planned, _GLANCE)), power)[0]
        trusted = guess / _AGREEMENT < pilot < guess * _AGREEMENT  # Not so if events are rare
        start = float(np.clip(math.log(pilot if trusted else guess), *limits))
        log_size, _ = falling_root(missing_power, start, -slope, _TOLERANCE, limits)
        size, replicates = round(math.exp(log_size)), trials
    found = reached(size, replicates)
    if found.value < power - 1e-12:
        raise ValueError(
            f"planner {name!r} does not reach power {power:g} within {most:,} {unit}: it has "
            f"{found.value:.2f} there, and large-sample theory asks for {guess:,.0f}. {remedy}, "
            "or check the effect's size and direction"
        )
    frame = simulate(size, trials)
    slope = power_curve(scenario, signals_of(scenario, frame), power)[1]
    spread = math.exp(min((found.high - found.low) / 2 / slope, 5))
    row = {
        "subjects": protocol.subjects,
        unit: size,
        f"{unit}_low": math.floor(size / spread),
        f"{unit}_high": math.ceil(size * spread),
        "power": found.value,
        "power_se": found.se,
        "expected_subjects": float(frame["subjects"].mean()),
    }
    if protocol.calendar:
        row |= {"expected_events": frame["events"].mean(), "duration": frame["duration"].mean()}
    return row, frame


def rough_size(scenario: Scenario, power: float, most: int) -> int:
    """The number of subjects that large-sample theory gives, within the limits of the search."""
    protocol = scenario.protocol
    checks.number("power", power, protocol.spec.analysis.alpha, 1, strict=True)
    checks.whole("max_subjects", most, 1, MAX_SUBJECTS)
    if not large_trials(scenario)[0].any():
        raise ValueError(
            f"the true effect is {'at the margin' if protocol.analysis.nulls[0] else 'zero'}, so "
            "no size has power; set it in truth.coefficients or truth.means"
        )
    if size_unit(scenario) == "events":
        return protocol.subjects
    return max(round(min(theory_size(scenario, power), most)), _least(scenario))


def _least(scenario: Scenario) -> int:
    """The smallest n that leaves room for the model, the initial design and the looks."""
    protocol, spec = scenario.protocol, scenario.protocol.spec
    edges = np.diff([0, *spec.stopping.looks, 1])
    first_end = min(edges[0], 1 - spec.shortfall)
    return math.ceil(max((spec.initial + 1) / first_end, 2 / edges.min(), len(protocol.terms) + 1))
