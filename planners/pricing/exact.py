"""The priced plan, solved exactly over a tree that reaches the end of the trial.

With k subjects allocated, n planned, and h_k the chance that the trial ends there,

    V_k = h_k (k/n) log Ψ + (1 − h_k) E_z min_coin (E V_{k+1} + price × (largest chance − 1/arms)).

The factor k/n puts the cost in proportion to the subjects wasted. The estimate is frozen.
"""

import numpy as np

from planners.lookahead.tree import Tree
from planners.pricing.priced import back_up
from seqdesign_env.common.arrays import Floats


def priced_values(tree: Tree, price: float, cap: float, endings: Floats) -> Floats:
    """[B, arms] V after each arm of the arriving subject. `endings` is h_0 to h_n."""
    n = len(endings) - 1
    values = tree.final_log_psi()
    weight = 1.0  # E k/n at the end, which is how many times the tree's unit of Ψ counts
    for size, subject in zip(range(n - 1, 0, -1), reversed(tree.later_subjects), strict=False):
        values = back_up(values, subject.children, subject.chances, price, cap)
        if ending := endings[size]:
            values = ending * (size / n * tree.log_psi_before(subject)) + (1 - ending) * values
            weight = ending * (size / n) + (1 - ending) * weight
    return np.add(weight * tree.log_unit, values[:, tree.first_arms])
