"""What large-sample theory says of a trial's power. It guides the search for a sample size."""

import functools
import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from planners.studies.running.power import size_unit
from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.trial.draws import draw_trials
from seqdesign_env.trial.simulator import Simulator

_LARGE = 4000  # The number of subjects in the trials that stand for large-sample theory
_LOG_SIZES = -10.0, 28.0  # The range in which that theory looks for a size


def signals_of(scenario: Scenario, trials: pd.DataFrame | None = None) -> Floats:
    """For each of these trials, or of a few large ones: its mean z over the root of its size.

    It is negative where a one-sided test faces the other way.
    """
    protocol = scenario.protocol
    null = protocol.analysis.nulls[0]
    if trials is None:
        distances, variances = large_trials(scenario)
    else:
        distances = trials["true_effect"].to_numpy() - null
        variances = (trials["standard_error"] ** 2 * trials[size_unit(scenario)]).to_numpy()
    # A trial that closed with no event has a size of 0, and no signal.
    signals: Floats = distances / np.sqrt(np.where(variances > 0, variances, np.inf))
    direction = float(protocol.analysis.directions[0])
    return signals * direction if direction else np.abs(signals)


def power_curve(scenario: Scenario, signals: Floats, power: float) -> tuple[float, float]:
    """By normal theory: the size that has this power, and the slope of power in log size there.

    If each trial draws its own truth, power is an average over their `signals`. It then rises
    more slowly than any one trial's, so a given error in power is a larger one in size.
    """
    settings = scenario.protocol.spec.analysis
    critical = -float(ndtri(settings.alpha / settings.sides))

    def density(z: Floats | float) -> Floats:
        return np.asarray(np.exp(-np.square(z) / 2) / math.sqrt(2 * math.pi))

    def missing_power(log_size: float) -> float:
        return power - float(np.mean(ndtr(signals * math.exp(log_size / 2) - critical)))

    low, high = _LOG_SIZES
    if scenario.truth.spread.any() and missing_power(low) > 0 > missing_power(high):
        from scipy.optimize import brentq

        size = math.exp(brentq(missing_power, low, high))
        means = signals * math.sqrt(size)
        return size, max(float(np.mean(density(means - critical) * means / 2)), 1e-3)
    needed = critical + float(ndtri(power))
    size = needed**2 / max(float(np.median(signals**2)), 1e-12)
    return size, needed / 2 * float(density(ndtri(power)))


def theory_size(scenario: Scenario, power: float) -> float:
    """The size that large-sample theory gives, allowing for dropout and an early close."""
    spec = scenario.protocol.spec
    responding = (1 - spec.dropout) * (1 - spec.shortfall / 2 * (size_unit(scenario) == "subjects"))
    return power_curve(scenario, signals_of(scenario), power)[0] / responding


@functools.lru_cache(maxsize=4)
def large_trials(scenario: Scenario) -> tuple[Floats, Floats]:
    """Simulate a few large trials with the planned shares of the arms, for large-sample theory.

    Returns each one's true distance from the null, and its size times its estimate's variance.
    """
    protocol = scenario.protocol
    simple: dict[str, Any] = {"initial": 0, "stopping": {}, "dropout": 0, "shortfall": 0}
    if cohort := scenario.to_dict().get("cohort"):
        simple["cohort"] = cohort | {"order": "resample"}
    by_events = size_unit(scenario) == "events"
    if by_events:
        calendar = scenario.setting("calendar")
        events = math.ceil(calendar["events"] * _LARGE / protocol.subjects)
        simple["calendar"] = calendar | {"events": events}
    large = scenario.again(subjects=_LARGE, **simple)
    count = 128 if scenario.truth.spread.any() else 8
    draws = draw_trials(large, Streams.of_replicates(0, 0, count))
    turns = np.outer(np.arange(_LARGE), 1 / protocol.shares)  # When each arm's next turn is due
    order = np.argsort(turns, axis=None, kind="stable")[:_LARGE] % len(protocol.arms)
    arms = np.tile(order, (count, 1))
    state = Simulator(large.protocol, draws._replace(initial=arms)).state
    errors = state.analysis().errors[:, 0]
    sizes = np.maximum(state.events(), 1) if by_events else _LARGE
    distances = large.true_effects(draws.truth)[:, 0] - protocol.analysis.nulls[0]
    return np.where(np.abs(distances) > 1e-7 * errors, distances, 0.0), sizes * errors**2
