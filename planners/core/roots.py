"""Root finding for a function that costs a simulation to evaluate."""

import math
from collections.abc import Callable


def falling_root(
    excess: Callable[[float], float],
    x: float,
    slope: float,
    tolerance: float,
    limits: tuple[float, float],
) -> tuple[float, float]:
    """Where a falling, noisy function comes within `tolerance` of 0, and its slope there.

    It takes secant steps from `x`, starting with the guessed `slope`, and stays between the points
    known to lie on either side of the root. So a good start needs one or two evaluations. If the
    function jumps across 0, the result is on the side below 0. If it has no root within `limits`,
    the result is the limit that was reached.
    """
    low, high = -math.inf, math.inf
    value = excess(x)
    for _ in range(24):
        low, high = (x, high) if value > 0 else (low, x)
        if abs(value) <= tolerance or high - low < 0.01 or low >= limits[1] or high <= limits[0]:
            break
        proposal = x + _clip(-value / slope, -4, 4)
        if math.isfinite(high - low):
            proposal = _clip(proposal, 0.8 * low + 0.2 * high, 0.2 * low + 0.8 * high)
        proposal = _clip(proposal, *limits)
        renewed = excess(proposal)
        slope = min((renewed - value) / (proposal - x), slope / 4)
        x, value = proposal, renewed
    return (high if value > tolerance and high < math.inf else x), slope


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
