"""How far the arms of a trial are from holding their shares of every feature.

With f_j the profile of subject j and π_a the planned share of arm a, that arm's surplus is
D_a = Σ_j (1 if j is on arm a, less π_a) f_j. The imbalance's squared length is ρ² = Σ_a |D_a|²/π_a.
For two equal arms coded ±1, that is |Σ t f|².
"""

import numpy as np

from planners.core.memory import Memory
from planners.lookahead.profiles import Profiles
from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.compiled.jit import kernel


class Imbalance(Memory):
    """The surpluses of B trials, kept up to date as subjects are allocated."""

    by_trial = ("_surplus", "_squared")

    def __init__(self, trials: int, shares: Floats, width: int) -> None:
        self._shares = shares
        self._surplus = np.zeros((trials, len(shares), width))
        self._squared = np.zeros(trials)

    def add(self, profiles: Profiles, who: Ints, arms: Ints) -> None:
        """Take in T subjects of each trial: the rows `who` [B, T] of `profiles`, on `arms`."""
        add_subjects(*profiles, who, arms, self._shares, self._surplus, self._squared)

    def ahead(self, profiles: Profiles, who: Ints) -> tuple[Floats, Floats]:
        """What ρ² would be with the subjects `who` [B]: its mean [B, 1], and each arm's lead.

        The leads [B, arms] sum to 0. With equal shares, an arm's ρ² is the mean plus its lead.
        With unequal shares, a subject also takes a longer step on a small arm than on a large one.
        That is left out, since it would send subjects with long profiles to the large arm.
        """
        mean, leads = np.empty((len(who), 1)), np.empty((len(who), len(self._shares)))
        look_ahead(*profiles, who, self._shares, self._surplus, self._squared, mean, leads)
        return mean, leads


@kernel
def add_subjects(
    values: Floats,
    places: Ints,
    who: Ints,
    arms: Ints,
    shares: Floats,
    surplus: Floats,
    squared: Floats,
) -> None:
    """The loop of `Imbalance.add`, on a `Profiles`' two arrays."""
    shared = values.shape[1] - places.shape[1]
    for trial in range(len(who)):
        for subject in range(who.shape[1]):
            row = who[trial, subject]
            for arm in range(len(shares)):
                part, growth = (arm == arms[trial, subject]) - shares[arm], 0.0
                for j in range(values.shape[1]):
                    place = j if j < shared else places[row, j - shared]
                    step = part * values[row, j]
                    growth += step * (2 * surplus[trial, arm, place] + step)
                    surplus[trial, arm, place] += step
                squared[trial] += growth / shares[arm]


@kernel
def look_ahead(
    values: Floats,
    places: Ints,
    who: Ints,
    shares: Floats,
    surplus: Floats,
    squared: Floats,
    mean: Floats,
    leads: Floats,
) -> None:
    """The loop of `Imbalance.ahead`, which fills `mean` and `leads`."""
    shared, arms = values.shape[1] - places.shape[1], len(shares)
    for trial in range(len(who)):
        row, total, own = who[trial], 0.0, 0.0
        for arm in range(arms):
            along = own = 0.0
            for j in range(values.shape[1]):
                place = j if j < shared else places[row, j - shared]
                along += values[row, j] * surplus[trial, arm, place]
                own += values[row, j] * values[row, j]
            leads[trial, arm] = 2 * along / shares[arm]
            total += leads[trial, arm]
        for arm in range(arms):
            leads[trial, arm] -= total / arms
        mean[trial, 0] = squared[trial] + (arms - 1) * own
