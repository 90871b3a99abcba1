"""Finds by simulation the price that gives a guess rate."""

import math
from collections.abc import Callable

import numpy as np

from planners.lookahead import radial
from planners.play import guess_rates, play
from planners.policy import Planner
from seqdesign_env import checks
from seqdesign_env.arrays import Floats, slices
from seqdesign_env.draws import draw_trials
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.streams import Streams

_OWN_TRIALS = 1 << 100  # Replicates from here on belong to no study.
_REACH = 20.0  # How far the log price may move from its start


def find_price(
    scenario: Scenario,
    build: Callable[[float], Planner],
    guess_rate: float,
    seed: int,
    replicates: int,
) -> float:
    """Search the log price on an eighth of the trials, then refine it on all of them."""
    protocol = scenario.protocol
    fair = 1 / len(protocol.arms)
    checks.number("guess_rate", guess_rate, fair, 1)
    checks.whole("replicates", replicates, 2)
    if protocol.initial == protocol.subjects:
        raise ValueError("initial (n0) equals subjects, so there is no decision to price; lower it")
    streams = Streams.of_replicates(
        checks.whole("seed", seed, 0), _OWN_TRIALS, _OWN_TRIALS + replicates
    )
    start = math.log(radial.steps(protocol).squared.mean())

    def excess(log_price: float, count: int) -> float:
        rates = _simulate(scenario, build(math.exp(log_price)), streams[:count])
        margin = 2 * rates.std(ddof=1) / math.sqrt(replicates)
        return float(rates.mean() + margin - guess_rate - 1e-12)

    few = min(replicates, max(replicates // 8, 32))
    limits = start - _REACH, start + _REACH
    rough, slope = _search(lambda x: excess(x, few), start, -0.05, 0.004, limits)
    if rough <= limits[0]:
        return 0.0  # The rule is less predictable than that even when predictability is free.
    return math.exp(_search(lambda x: excess(x, replicates), rough, slope, 0.002, limits)[0])


def _search(
    excess: Callable[[float], float],
    x: float,
    slope: float,
    tolerance: float,
    limits: tuple[float, float],
) -> tuple[float, float]:
    """A point where a falling, noisy function is within `tolerance` of 0, and its slope there.

    Secant steps, kept inside the bracket. At a jump, the point on the side below zero.
    """
    low, high, value = -math.inf, math.inf, excess(x)
    for _ in range(16):
        low, high = (x, high) if value > 0 else (low, x)
        if abs(value) <= tolerance or high - low < 0.02 or x in limits:
            break
        proposal = x + float(np.clip(-value / slope, -4, 4))
        if math.isfinite(high - low):
            proposal = float(np.clip(proposal, 0.9 * low + 0.1 * high, 0.1 * low + 0.9 * high))
        proposal = float(np.clip(proposal, *limits))
        renewed = excess(proposal)
        slope = min((renewed - value) / (proposal - x), slope / 4)
        x, value = proposal, renewed
    return (high if value > tolerance and high < math.inf else x), slope


def _simulate(scenario: Scenario, planner: Planner, streams: Streams) -> Floats:
    protocol, rates = scenario.protocol, []
    for part in slices(len(streams), protocol.subjects * len(protocol.terms), 1 << 20):
        draws = draw_trials(scenario, streams[part])
        rates += [
            guess_rates(done) for done in play("optimal", planner, protocol, draws, streams[part])
        ]
    return np.concatenate(rates)
