"""The search for the price that gives a guess rate, and the optimal coin's trials for it."""

import functools
import math
from collections.abc import Callable, Iterable

import numpy as np

from planners.core.play import per_decision, play
from planners.core.policy import Planner
from planners.core.progress import Report, progress_bar, reporter
from planners.core.roots import falling_root
from planners.pricing import radial
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats, slices
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.trial.draws import draw_trials
from seqdesign_env.trial.simulator import Simulator

MAX_REPLICATES = 1_000_000
_OWN_TRIALS = 1 << 100  # Calibration numbers its replicates from here, so no study shares them.
_TOLERANCE = 0.0015  # How near to its target the guess rate must come
_LONG = 300  # In a trial of at least this many subjects, the search refits the estimate
_GROWTH = 0.04  # only when the responses have grown by this share.
_REACH = 20  # How far the log price may move from its start


def find_price(
    rounds: Iterable[tuple[Callable[[float], float], float]], start: float, slope: float, reach: int
) -> tuple[float, float]:
    """The log price at which a guess rate meets its target, and the slope of the excess there.

    Each round has a function from the log price to the rate's excess over its target, and the
    tolerance for that excess. The first round begins at `start` with a guessed `slope`, and each
    later one where the last ended. The log price stays within `reach` of `start`.
    """
    found, limits = start, (start - reach, start + reach)
    for excess, tolerance in rounds:
        if found <= limits[0]:  # The rate is below its target even when predictability is free.
            return -math.inf, slope
        found, slope = falling_root(excess, found, slope, tolerance, limits)
    return found, slope


def calibrated_price(
    scenario: Scenario,
    build: Callable[[float], Planner],
    guess_rate: float,
    seed: int,
    replicates: int,
) -> float:
    """The price at which the planner `build(price)` has a guess rate just below `guess_rate`.

    The log price is searched on an eighth of the trials, and then refined on all of them. In a long
    trial whose fits are slow, the estimate is refitted less often, and the search's last small step
    is not checked by another simulation. Both move the rate by less than its Monte Carlo error.
    """
    protocol = scenario.protocol
    fair = 1 / len(protocol.arms)
    checks.number("guess_rate", guess_rate, fair, 1)
    checks.whole("replicates", replicates, 2, MAX_REPLICATES)
    if protocol.initial == protocol.subjects:
        raise ValueError("initial (n0) equals subjects, so there is no decision to price; lower it")
    costly = protocol.fits_read_every_row and protocol.subjects >= _LONG
    if costly and not protocol.spec.refit.given:
        scenario = scenario.again(refit={"growth": _GROWTH})
    streams = Streams.of_replicates(
        checks.whole("seed", seed, 0), _OWN_TRIALS, _OWN_TRIALS + replicates
    )
    start = math.log(radial.steps(protocol).squared.mean())

    @functools.cache
    def excess(count: int, log_price: float) -> float:
        price = math.exp(log_price)
        with progress_bar(count, unit=f"trials at a price of {price:.2g}") as report:
            rates = _guess_rates(scenario, build(price), streams[:count], report)
        margin = 2 * rates.std(ddof=1) / math.sqrt(replicates)
        return float(rates.mean() + margin + _TOLERANCE - guess_rate)

    few = min(replicates, max(replicates // 8, 32))
    rough, fine = (functools.partial(excess, count) for count in (few, replicates))
    tolerance = 8 * _TOLERANCE if costly else _TOLERANCE
    found, slope = find_price([(rough, 3 * _TOLERANCE), (fine, tolerance)], start, -0.05, _REACH)
    left = fine(found) if costly and found > -math.inf else 0.0
    return math.exp(found - left / min(slope, -0.02) if abs(left) <= tolerance else found)


def _guess_rates(scenario: Scenario, planner: Planner, streams: Streams, report: Report) -> Floats:
    """Each simulated trial's guess rate."""
    protocol, rates = scenario.protocol, list[Floats]()
    for part in slices(len(streams), protocol.subjects * len(protocol.terms), 1 << 20):
        draws = draw_trials(scenario, streams[part])
        simulator = Simulator(protocol, draws, scenario.truth.selection_bias)
        ends = play("optimal", planner, simulator, streams[part], watch=reporter(protocol, report))
        rates += (per_decision(done, done.guesses) for done in ends)
    return np.concatenate(rates)
