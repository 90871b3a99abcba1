"""Group sequential boundaries by error spending (Lan and DeMets, 1983).

The score S_k = Z_k √t_k is a Brownian motion in the information fraction t. Its density among
trials that are still running is carried from look to look by Gauss–Legendre quadrature, and each
boundary is the point beyond which that look's share of the error lies.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, roots_legendre

from seqdesign_env.common.arrays import Floats

SPENDING: dict[str, Callable[[float, float], float]] = {
    "obrien-fleming": lambda error, t: float(2 * ndtr(ndtri(error / 2) / math.sqrt(t))),
    "pocock": lambda error, t: error * math.log(1 + (math.e - 1) * t),
}
_FAR = 12.0  # A z beyond which no probability is left
_NODES, _WEIGHTS = roots_legendre(400)


class Boundaries(NamedTuple):
    """z at each look, the final analysis included."""

    efficacy: tuple[float, ...]
    futility: tuple[float, ...]


class _Running(NamedTuple):
    """The sub-density of the score at time t, over the trials that have not stopped."""

    t: float
    scores: Floats
    masses: Floats
    drift: float

    def beyond(self, t: float, z: float, side: int) -> float:
        """P(reach the look at t, with Z above z (side +1) or below it (side −1))."""
        distance = self.scores + self.drift * (t - self.t) - z * math.sqrt(t)
        return float(self.masses @ ndtr(side * distance / math.sqrt(t - self.t)))

    def spend(self, t: float, error: float, side: int) -> float:
        """The z beyond which `error` lies."""

        def excess(z: float) -> float:
            return self.beyond(t, z, side) - error

        if excess(side * _FAR) >= 0:
            return side * math.inf
        return -side * math.inf if excess(-side * _FAR) <= 0 else float(brentq(excess, -_FAR, _FAR))

    def between(self, t: float, low: float, high: float) -> "_Running":
        """The trials that pass the look at t with Z between the limits."""
        low, high = (math.sqrt(t) * min(max(z, -_FAR), _FAR) for z in (low, high))
        scores = (low + high) / 2 + (high - low) / 2 * _NODES
        spread = math.sqrt(t - self.t)
        steps = (scores[:, None] - self.scores - self.drift * (t - self.t)) / spread
        density = np.exp(-0.5 * steps**2) @ self.masses / (spread * math.sqrt(2 * math.pi))
        return _Running(t, scores, density * _WEIGHTS * (high - low) / 2, self.drift)


def _start(drift: float) -> _Running:
    return _Running(0.0, np.zeros(1), np.ones(1), drift)


def _shares(spending: str, error: float, times: tuple[float, ...]) -> Floats:
    return np.diff([0.0, *(SPENDING[spending](error, t) for t in times)])


@functools.lru_cache(maxsize=64)
def boundaries(
    times: tuple[float, ...],
    alpha: float,
    sides: int,
    efficacy: str | None,
    futility: str | None,
    power: float,
) -> Boundaries:
    """The boundaries at the information fractions `times`, the last of which is 1.

    Futility spends 1 − power under the effect that the design detects with that power. It is
    non-binding: the efficacy boundaries ignore it.
    """
    upper = [math.inf] * (len(times) - 1) + [float(-ndtri(alpha / sides))]
    if efficacy:
        running = _start(0.0)
        for look, share in enumerate(_shares(efficacy, alpha / sides, times)):
            z = upper[look] = running.spend(times[look], share, +1)
            running = running.between(times[look], -z if sides == 2 else -math.inf, z)
    if not futility:
        return Boundaries(tuple(upper), (-math.inf,) * len(times))
    shares = _shares(futility, 1 - power, times)

    def lower(drift: float) -> tuple[list[float], float]:
        """The interim boundaries, and by how much the final analysis overspends."""
        running, found = _start(drift), []
        for t, share, ceiling in zip(times[:-1], shares, upper, strict=False):
            found.append(min(running.spend(t, share, -1), ceiling))
            running = running.between(t, found[-1], ceiling)
        return found, running.beyond(1.0, upper[-1], -1) - shares[-1]

    drift = brentq(lambda drift: lower(drift)[1], 0.0, _FAR, xtol=1e-9)
    return Boundaries(tuple(upper), (*lower(drift)[0], upper[-1]))
