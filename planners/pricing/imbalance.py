"""How far the arms of a trial are from holding their shares of every feature.

With f_j the profile of subject j and π_a the planned share of arm a, that arm's surplus is
D_a = Σ_j (1 if j is on arm a, less π_a) f_j. The imbalance's squared length is ρ² = Σ_a |D_a|²/π_a.
For two equal arms coded ±1, that is |Σ t f|².
"""

from typing import NamedTuple

import numpy as np

from planners.core.memory import Memory
from planners.pricing.profiles import Profiles, profiler_of
from seqdesign_env.common.arrays import Floats, Ints, slices
from seqdesign_env.compiled.jit import kernel
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState


class Surpluses(NamedTuple):
    """The running sums of B trials."""

    surplus: Floats  # [B, arms, a whole profile's width] D_a
    squared: Floats  # [B] ρ²

    @staticmethod
    def at_start(protocol: TrialProtocol, trials: int) -> "Surpluses":
        shape = trials, len(protocol.arms), profiler_of(protocol).width
        return Surpluses(np.zeros(shape), np.zeros(trials))


class Imbalance(Memory):
    """The imbalance of B trials' earlier subjects, kept so that each subject is read only once."""

    by_trial = ("_sums", "_next")

    def __init__(self, state: TrialState) -> None:
        self._profiler, self._added = profiler_of(state.protocol), 0
        self._sums = Surpluses.at_start(state.protocol, len(state))
        self._next = self._profiler(state.covariates[:, 0])  # Of the first subject not yet added

    def ahead(self, state: TrialState) -> tuple[Floats, Floats]:
        """Catch up with the state, and give `look_ahead` for the arriving subjects."""
        size, subject, start = len(state), state.subject, self._added
        covariates, treatments, shares = state.covariates, state.treatments, state.protocol.shares
        trials = np.arange(size)
        if start < subject:
            arms = treatments[:, start, None].copy()
            add_subjects(self._sums, shares, self._next, trials.reshape(-1, 1), arms)
            start += 1
        for part in slices(subject - start, size * self._profiler.width):
            run = slice(start + part.start, start + part.stop)
            who = np.arange(size * (run.stop - run.start)).reshape(size, -1)
            profiles = self._profiler(covariates[:, run].reshape(who.size, covariates.shape[2]))
            add_subjects(self._sums, shares, profiles, who, treatments[:, run].copy())
        self._added, self._next = subject, self._profiler(covariates[:, subject])
        return look_ahead(self._sums, shares, self._next, trials)


@kernel
def add_subjects(
    sums: Surpluses, shares: Floats, profiles: Profiles, who: Ints, arms: Ints
) -> None:
    """Take in T subjects of each trial: the rows `who` [B, T] of `profiles`, on `arms`."""
    (surplus, squared), (values, places) = sums, profiles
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
    sums: Surpluses, shares: Floats, profiles: Profiles, who: Ints
) -> tuple[Floats, Floats]:
    """What ρ² would be with the subjects `who` [B]: its mean [B], and each arm's lead.

    The leads [B, arms] sum to 0. With equal shares, an arm's ρ² is the mean plus its lead.
    With unequal shares, a subject also takes a longer step on a small arm than on a large one.
    That is left out, since it would send subjects with long profiles to the large arm.
    """
    (surplus, squared), (values, places) = sums, profiles
    shared, arms = values.shape[1] - places.shape[1], len(shares)
    mean, leads = np.empty(len(who)), np.empty((len(who), arms))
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
        mean[trial] = squared[trial] + (arms - 1) * own
    return mean, leads
