"""The prices that keep a split design within its limits, as `relaxation` moves its shares.

A step of that search adds pace × (d − λ) to the logit of each share, where d is the option's
sensitivity and λ its price. Before each step, the prices are set by Newton's method so that the
step ends with every limit met: an arm is used no more than its supply, and exactly the right number
of people is declined. An arm that would not run out is free.
"""

import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Array, Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import allocator, routine
from seqdesign_env.compiled.lanes import LaneArray, Lanes, maximum, minimum, where

_REACH = 2.0  # The most by which a change of price may move a typical logit
_SWEEPS = 12  # Over the options, to solve Newton's equations with no arm's price below 0


class Limited(NamedTuple):
    """The limits of B split designs, and room for what the search finds about them."""

    uses: Floats  # [B, options] the most for each arm, and then any exact number to decline
    base: Floats  # [B, q, q] the information that is there already
    prices: Floats  # [B, options], by how much one more use would lower log Ψ
    leanings: Floats  # [B, options] the logarithms of the first kind's shares, up to a constant


def within(uses: Array, base: Floats) -> Limited:
    """A `Limited` with these first two arrays."""
    uses, base = (np.array(x, np.float64, order="C") for x in (uses, base))
    return Limited(uses, base, np.empty(uses.shape), np.empty(uses.shape))


class Market(NamedTuple):
    """A kernel's working copy of the limits, with a design in each lane. Each is by option."""

    uses: LaneArray
    start: LaneArray  # Shares that keep within the limits if everybody has them
    prices: LaneArray
    excess: LaneArray  # How far the shares use the option beyond its limit
    forecast: LaneArray  # That excess after the next step, at the old prices
    changes: LaneArray  # Of the prices
    slopes: (
        LaneArray  # [options, options] below the diagonal: how one's use rises with another's price
    )
    kept: LaneArray  # [2, options] the results, for `Limited`


@allocator
def new_market(options: int) -> Market:
    """Allocate an uninitialised `Market`."""
    rows = lanes.matrix(6, options)
    slopes, kept = lanes.matrix(options, options), lanes.matrix(2, options)
    return Market(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], slopes, kept)


@routine
def open_market(market: Market, uses: Floats, first: int, arms: int, people: Lanes) -> None:
    """Load the designs from `first` on, with no prices, and find their `start`."""
    lanes.load(market.uses, uses, first, 1)
    lanes.clear(market.prices)
    places = people - market.uses[arms] if uses.shape[1] > arms else people
    level = places / arms
    for _ in range(arms):  # What the arms in short supply cannot take is spread over the others.
        taken = free = lanes.of(0.0)
        for arm in range(arms):
            taken += minimum(market.uses[arm], level)
            free += where(market.uses[arm] > level, 1.0, 0.0)
        level += (places - taken) / maximum(free, 1.0)
    for option in range(len(market.uses)):
        amount = minimum(market.uses[option], level) if option < arms else market.uses[option]
        market.start[option] = maximum(amount / maximum(people, 1.0), 1e-100)


@routine
def overuse(market: Market, counts: LaneArray, shares: LaneArray, arms: int) -> Lanes:
    """The largest fraction by which the shares pass a limit. It also sets each option's `excess`.

    Cutting every subject by that fraction would meet the limits, and raise log Ψ by m times it.
    """
    worst = enrolled = lanes.of(0.0)
    for option in range(len(market.uses)):
        used = lanes.of(0.0)
        for i in range(len(counts)):
            used += counts[i] * shares[i, option]
        excess = market.excess[option] = used - market.uses[option]
        if option < arms:
            enrolled += used
            worst = maximum(worst, excess / maximum(market.uses[option], 1.0))
        else:
            worst = maximum(worst, -excess / maximum(enrolled + excess, 1.0))
    return worst


@routine
def charge(
    market: Market,
    counts: LaneArray,
    shares: LaneArray,
    arms: int,
    step: tuple[Lanes, Lanes, LaneArray, LaneArray],
    values: LaneArray,
) -> Lanes:
    """Set the prices for the next step, and take them off the sensitivities in `values`.

    `step` holds the search's rate, momentum and velocities, and an array that gets each kind's
    pace. The result is the worth of what the shares leave unused, which is a part of the gap.
    """
    (rate, momentum, velocity, paces), options = step, len(market.uses)
    total = enrolled = lanes.of(0.0)
    for i in range(len(counts)):
        for arm in range(arms):
            total += counts[i] * shares[i, arm] * values[i, arm]
            enrolled += counts[i] * shares[i, arm]
    typical = maximum(total / maximum(enrolled, 1e-100), 1e-100)

    moves, slopes = market.changes, market.slopes
    lanes.clear(slopes)
    lanes.copy(market.forecast, market.excess)
    for i in range(len(counts)):
        top = mean = lanes.of(0.0)
        for option in range(options):
            if option == arms:
                values[i, option] = 0.0
            top = maximum(top, values[i, option])
        paces[i] = rate / (top + typical)
        for option in range(options):
            push = paces[i] * (values[i, option] - market.prices[option])
            # `maximum` rounds the push, so any compiler fuses the other product with the sum.
            moves[option] = momentum * velocity[i, option] + maximum(push, -math.inf)
            mean += shares[i, option] * moves[option]
        for option in range(options):
            amount = counts[i] * shares[i, option]
            market.forecast[option] += amount * (moves[option] - mean)
            for other in range(option):
                slopes[option, other] += amount * paces[i] * shares[i, other]
    _clear_market(market, arms, _REACH * typical / rate)

    unused = lanes.of(0.0)
    for option in range(options):
        market.prices[option] += market.changes[option]
        unused -= market.prices[option] * market.excess[option]
        price = where(market.uses[option] > 0.0, market.prices[option], 1e4 * typical)
        for i in range(len(counts)):
            values[i, option] -= price
    return unused


@routine
def _clear_market(market: Market, arms: int, reach: Lanes) -> None:
    """Find the changes of price, up to `reach`, that take away the forecast excess."""
    changes = market.changes
    lanes.clear(changes)
    for _ in range(_SWEEPS):
        for option in range(len(changes)):
            excess, own = market.forecast[option], lanes.of(1e-300)
            for other in range(len(changes)):
                slope = market.slopes[max(option, other), min(option, other)]
                excess += slope * changes[other]
                own += slope
            lowest = maximum(-reach, -market.prices[option]) if option < arms else -reach
            change = minimum(maximum(excess / own, lowest), reach)
            changes[option] = where(market.uses[option] > 0.0, change, 0.0)


@routine
def keep(market: Market, logits: LaneArray, moving: Lanes) -> None:
    """Note the results of the designs that are still `moving`."""
    for option in range(len(market.uses)):
        market.kept[0, option] = where(moving, market.prices[option], market.kept[0, option])
        market.kept[1, option] = where(moving, logits[0, option], market.kept[1, option])
