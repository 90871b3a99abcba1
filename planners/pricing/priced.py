"""The best coin when predictability has a price.

Arm t has the value v_t, and smaller is better. The coin gives it the probability p_t, of at most
`cap`, so as to minimise Σ p_t v_t + price × (max p − 1/arms). This is a linear programme. Its
solution fills the arms, best first, to a common level, which is the cap or 1/j for some j.
"""

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.compiled.jit import helper, kernel
from seqdesign_env.model.design.criteria import TIE


@helper
def _best_level(values: Floats, price: float, cap: float) -> tuple[float, float]:
    """The best coin's cost, and its largest probability. It sorts `values` in place."""
    arms = len(values)
    for i in range(1, arms):
        for j in range(i, 0, -1):
            values[j - 1], values[j] = min(values[j - 1], values[j]), max(values[j - 1], values[j])
    least, best, total = np.inf, cap, 0.0
    for j in range(1, arms + 1):
        # Fill j − 1 arms to the level, and give the rest to the j-th.
        if j * cap >= 1.0:
            high = cap if j == 1 or (j - 1) * cap < 1.0 else 1.0 / j
            for level in (high, 1.0 / j):
                cost = level * total + (1.0 - (j - 1) * level) * values[j - 1] + price * level
                if cost <= least:
                    least, best = cost, level
        total += values[j - 1]
    return least - price / arms, best


@kernel
def back_up(values: Floats, children: Ints, chances: Floats, price: float, cap: float) -> Floats:
    """[B, nodes] one step back in the priced plan: the mean, over z, of the best coin's cost.

    `values` is [B, next nodes], `children` [nodes, points, arms] and `chances` [B, points].
    """
    nodes, points, arms = children.shape
    options = np.empty(arms)
    expected = np.empty((len(values), nodes))
    for trial in range(len(values)):
        for node in range(nodes):
            total = 0.0
            for z in range(points):
                for arm in range(arms):
                    options[arm] = values[trial, children[node, z, arm]]
                total += chances[trial, z] * _best_level(options, price, cap)[0]
            expected[trial, node] = total
    return expected


@kernel
def priced_coin(values: Floats, price: float, cap: float) -> Floats:
    """[B, arms] the best probabilities for arms with these values.

    The arms are filled to the best level, and a run of tied arms shares what its places would get.
    """
    chances, ranked = np.empty(values.shape), np.empty(values.shape[1])
    for trial in range(len(values)):
        for arm in range(len(ranked)):
            ranked[arm] = values[trial, arm]
        level = _best_level(ranked, price + TIE, cap)[1]
        start = 0
        for stop in range(1, len(ranked) + 1):
            if stop == len(ranked) or ranked[stop] > ranked[start] + TIE:
                share = (min(stop * level, 1.0) - min(start * level, 1.0)) / (stop - start)
                for arm in range(len(ranked)):
                    if values[trial, arm] >= ranked[start]:
                        chances[trial, arm] = min(share, cap)
                start = stop
    return chances
