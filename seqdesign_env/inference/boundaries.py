"""Group sequential boundaries by error spending (Lan and DeMets, 1983).

The score S_k = Z_k √t_k is a Brownian motion in t, the information as a share of that planned. Its
density among trials that are still running is carried from look to look by Gauss–Legendre
quadrature, and each boundary is the point beyond which that look's share of the error lies. A
boundary depends only on the times of the looks so far, so each trial spends by its own.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri, roots_legendre

from seqdesign_env.common.arrays import Floats


class Look(NamedTuple):
    """An interim analysis with the share t of the planned information, and if it tests futility."""

    t: float
    futility: bool = True


Times: TypeAlias = tuple[Look, ...]
Intervals: TypeAlias = list[tuple[float, float]]

SPENDING: dict[str, Callable[[float, float], float]] = {
    "obrien-fleming": lambda error, t: float(2 * ndtr(ndtri(error / 2) / math.sqrt(t))),
    "pocock": lambda error, t: error * math.log(1 + (math.e - 1) * t),
}
_FAR = 12.0  # A z beyond which no probability is left
_LATEST = 0.99  # An interim look spends no more than this time's share.
_SAME_TIME = 1e-3  # A final analysis this soon after a look takes that look's place.
_legendre = functools.cache(roots_legendre)


class _Running(NamedTuple):
    """The sub-density of the score at time t, over the trials that have not stopped."""

    t: float
    scores: Floats
    masses: Floats
    drift: float

    def below(self, t: float, z: float, side: int = 1) -> float:
        """P(reach the look at t, with side × Z below side × z)."""
        distance = z * math.sqrt(t) - self.scores - self.drift * (t - self.t)
        return float(self.masses @ ndtr(side * distance / math.sqrt(t - self.t)))

    def passing(self, t: float, going_on: Intervals, following: float) -> "_Running":
        """The trials that pass a look at t, because Z lies in the intervals `going_on`.

        Their density is kept on a grid that is fine enough for the look at time `following`.
        """
        spread = math.sqrt(t - self.t)
        finest = min(spread, math.sqrt(following - t))
        scores, weights = [], []
        for interval in going_on:
            low, high = (math.sqrt(t) * min(max(z, -_FAR), _FAR) for z in interval)
            nodes, shares = _legendre(min(16 * math.ceil(1 + (high - low) / finest / 8), 800))
            scores.append((low + high) / 2 + (high - low) / 2 * nodes)
            weights.append(shares * (high - low) / 2)
        points = np.concatenate(scores)
        steps = (points[:, None] - self.scores - self.drift * (t - self.t)) / spread
        density = np.exp(-0.5 * steps**2) @ self.masses / (spread * math.sqrt(2 * math.pi))
        return _Running(t, points, density * np.concatenate(weights), self.drift)


@dataclass(frozen=True)
class Spending:
    """A design's boundaries, for a trial whose looks came at any `times`.

    Futility spends 1 − `power` under the effect that the design detects with that power if its
    looks come at the `planned` times. It is non-binding: the efficacy boundaries ignore it. With
    two sides, both kinds of boundary apply to |Z|.
    """

    alpha: float
    sides: int
    efficacy: str | None
    futility: str | None
    power: float
    planned: Times

    def upper(self, times: Times) -> float:
        """The efficacy boundary at the last of these interim looks."""
        return _upper(self, times, False) if self.efficacy else math.inf

    def lower(self, times: Times) -> float:
        """The futility boundary at the last of these interim looks."""
        return _lower(self, times, _drift(self)) if self.futility else -math.inf

    def final(self, times: Times, end: float) -> float:
        """The boundary of the final analysis at time `end`. It spends all the α that is left."""
        earlier = tuple(look for look in times if look.t < end * (1 - _SAME_TIME))
        if not (self.efficacy and earlier):
            return float(-ndtri(self.alpha / self.sides))
        return _upper(self, (*earlier, Look(end)), True)

    def going_on(self, lower: float, upper: float) -> Intervals:
        """The values of Z with which a trial passes a look."""
        if self.sides == 1:
            return [(lower, upper)]
        return [(-upper, -lower), (lower, upper)] if lower > 0 else [(-upper, upper)]


def _share(function: str | None, error: float, times: Times, final: bool) -> float:
    """The part of `error` that the last of these looks spends. A `final` one spends the rest."""
    assert function is not None
    spent = [0.0, *(SPENDING[function](error, min(look.t, _LATEST)) for look in times)]
    return (error if final else spent[-1]) - spent[-2]


def _for_futility(times: Times) -> Times:
    return tuple(look for look in times if look.futility)


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """The root of a rising function between `low` and `high`, or else the nearer of those."""
    from scipy.optimize import brentq  # Slow to import, and most trials have no looks.

    if function(low) >= 0:
        return low
    return high if function(high) <= 0 else float(brentq(function, low, high, xtol=1e-10))


@functools.lru_cache(maxsize=4096)
def _reaching(design: Spending, times: Times, drift: float | None) -> _Running:
    """The trials that reach the last of these looks, if Z has mean `drift` at the planned end.

    A drift of None is the null hypothesis, under which the futility boundaries are ignored.
    """
    if len(times) == 1:
        return _Running(0.0, np.zeros(1), np.ones(1), drift or 0.0)
    earlier = times[:-1]
    lower = -math.inf if drift is None else _lower(design, earlier, drift)
    going_on = design.going_on(lower, design.upper(earlier))
    return _reaching(design, earlier, drift).passing(earlier[-1].t, going_on, times[-1].t)


@functools.lru_cache(maxsize=65_536)
def _upper(design: Spending, times: Times, final: bool) -> float:
    share = _share(design.efficacy, design.alpha / design.sides, times, final)
    running = _reaching(design, times, None)
    z = _root(lambda z: share - running.below(times[-1].t, z, -1), -_FAR, _FAR)
    return math.inf if z == _FAR else z


def _short_of(design: Spending, running: _Running, t: float, z: float) -> float:
    """P(reach the look at t, with evidence below z)."""
    return running.below(t, z) - (running.below(t, -z) if design.sides == 2 else 0.0)


@functools.lru_cache(maxsize=65_536)
def _lower(design: Spending, times: Times, drift: float) -> float:
    if not times[-1].futility:
        return -math.inf
    share = _share(design.futility, 1 - design.power, _for_futility(times), False)
    running = _reaching(design, times, drift)
    least = 0.0 if design.sides == 2 else -_FAR
    z = _root(lambda z: _short_of(design, running, times[-1].t, z) - share, least, _FAR)
    return min(z, design.upper(times))


@functools.lru_cache(maxsize=64)
def _drift(design: Spending) -> float:
    """The effect that has the design's power, given as the mean of Z at the planned end."""
    times = (*design.planned, Look(1.0))
    share = _share(design.futility, 1 - design.power, _for_futility(times), True)
    final = design.final(design.planned, 1.0)

    def unspent(drift: float) -> float:
        return share - _short_of(design, _reaching(design, times, drift), 1.0, final)

    return _root(unspent, 0.0, _FAR)
