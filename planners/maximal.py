"""The maximal procedure of Berger, Ivanova and Knoll (2003)."""

import functools
from dataclasses import dataclass

import numpy as np

from planners.core.coins import Ratio, normalised, smallest, whole_parts
from planners.core.counts import STRATUM, Cuts, Strata, arm_counts, factors_of
from planners.core.policy import Plan, Planner
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState

MAX_STATES = 20_000
_MAX_ENTRIES = 20_000_000
_MAX_WORK = 2_000_000  # States × rounds of the search for an eigenvector: a second or two


@dataclass(frozen=True)
class MaximalProcedure(Planner):
    """Every sequence of arms that stays within `bound` and ends balanced is equally likely.

    An arm's value is in proportion to the number of such sequences that go on with it. If n
    subjects cannot be balanced, the sequences end as near to balance as they can. A stratum's final
    size is unknown, so there the end is taken to be far off. Outside the bound, as after an initial
    design, the arm that is furthest behind comes next.

    Args:
        bound: The largest difference allowed between two arms' counts.
        strata: The covariates whose combinations of levels are the strata. The rule runs separately
            in each stratum. True takes all the covariates, and False means no strata.
        cuts: The values at which to cut each continuous covariate into levels, by its name. The
            default is one cut, at the assumed law's median.
        ratio: The target ratio of the arms' sizes. The default is the scenario's `ratio`.
            Each arm's count is divided by its part of the ratio, with the smallest part taken as 1.

    Example:
        Two subjects with z = 1 are on arm 0, and a third arrives.

        >>> from planners import MaximalProcedure
        >>> policy = MaximalProcedure(bound=3).bind("paper-static")
        >>> history = policy.protocol.observe({"z": [1, 1, 1]}, [0, 0], [1, 0])
        >>> policy.decide(history).probabilities.round(2)
        array([0.29, 0.71])
    """

    command = "maximal"

    bound: int = 3
    strata: Strata = False
    cuts: Cuts = None
    ratio: Ratio = None

    def check(self, protocol: TrialProtocol) -> None:
        checks.whole("bound", self.bound, 1)
        if self.bound > MAX_STATES:
            raise _too_many_states()
        self._paths(protocol)

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        paths = self._paths(state.protocol)
        counts = arm_counts(state, "strata", self.strata, self.cuts)[:, STRATUM].astype(np.int64)
        ways = paths.completions(counts, state.protocol.subjects - state.subject - 1)
        behind = smallest(counts / paths.parts)
        return Plan(normalised(np.where(ways.any(axis=1, keepdims=True), ways, behind)), ways)

    def _paths(self, protocol: TrialProtocol) -> "_Paths":
        stratified = len(factors_of(protocol, "strata", self.strata, self.cuts).columns) > 0
        parts = tuple(whole_parts(self.ratio, protocol).tolist())
        if stratified:
            return _paths(parts, self.bound, None)
        # No arm can lead by more than n, so a wider bound allows the same sequences.
        return _paths(parts, min(self.bound, protocol.subjects), protocol.subjects)


def _too_many_states() -> ValueError:
    return ValueError(
        f"the bound with these arms passes the limit of {MAX_STATES:,} states; lower it, or "
        "use BigStick"
    )


class _Paths:
    """Counts the sequences that stay within the bound.

    A state is the arms' counts, less as many whole rounds of the ratio as they hold. Its "ways" are
    the relative number of allowed sequences from there to the end. With `subjects` None, that end
    is far off.
    """

    def __init__(self, parts: tuple[int, ...], bound: int, subjects: int | None) -> None:
        self.parts, self._bound = np.array(parts), bound
        self._limit = bound * self.parts // self.parts.min() + self.parts + 1
        states = self._enumerate()
        self._keys = self._key(states)
        self._after = np.column_stack(
            [self._find(states + x) for x in np.eye(len(parts), dtype=int)]
        )
        self._distant = self._limiting_ways(states)
        self._ways: list[Floats] = []
        if subjects is not None:
            self._count_back(states, subjects)

    def completions(self, counts: Ints, left: int) -> Floats:
        """[B, arms] the relative number of ways to go on, with `left` subjects after this one."""
        ways = self._ways[left] if left < len(self._ways) else self._distant
        state = self._find(counts)
        return np.where(state[:, None] < 0, 0.0, ways[self._after[state]])

    def _spread(self, counts: Ints) -> Floats:
        """The largest difference between two arms, with each count divided by its part."""
        spread: Floats = np.ptp(counts * self.parts.min() / self.parts, axis=1)
        return spread

    def _reduced(self, counts: Ints) -> Ints:
        """Each row of counts less its whole rounds of the ratio, which leaves its imbalance."""
        reduced: Ints = counts - (counts // self.parts).min(axis=1, keepdims=True) * self.parts
        return reduced

    def _key(self, reduced: Ints) -> Ints:
        """One whole number for each state, by which the states are sorted."""
        keys: Ints = np.ravel_multi_index(tuple(reduced.T), tuple(self._limit), mode="clip")
        return keys

    def _find(self, counts: Ints) -> Ints:
        """Each state's index, or −1 outside the bound."""
        keys = self._key(self._reduced(counts))
        index = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        within = (self._keys[index] == keys) & (self._spread(counts) <= self._bound + 1e-9)
        return np.where(within, index, -1)

    def _enumerate(self) -> Ints:
        """The states that can be reached, in the order of their keys."""
        steps = np.eye(len(self.parts), dtype=np.int64)
        newest = np.zeros((1, len(self.parts)), np.int64)
        seen = {tuple(newest[0].tolist())}
        while len(newest):
            counts = (newest[:, None] + steps).reshape(-1, len(steps))
            counts = self._reduced(counts[self._spread(counts) <= self._bound + 1e-9])
            fresh = set(map(tuple, counts.tolist())) - seen
            seen |= fresh
            newest = np.array(list(fresh), np.int64)
            if len(seen) > MAX_STATES:
                raise _too_many_states()
        return np.array(sorted(seen))

    def _step_back(self, ways: Floats) -> Floats:
        """The relative number of ways to finish from each state, with one more subject to come.

        The last entry is 0. The index −1, of a state outside the bound, reads it.
        """
        earlier = np.append(ways[self._after].sum(axis=1), 0.0)
        scaled: Floats = earlier / earlier.max()
        return scaled

    def _limiting_ways(self, states: Ints) -> Floats:
        """The ways on when the end is far off: the leading eigenvector of the matrix of steps."""
        if self.parts.tolist() == [1, 1]:  # A walk between two walls, whose eigenvector is known
            leads = states[:, 0] - states[:, 1]
            return np.append(np.cos(np.pi / 2 * leads / (self._bound + 1)), 0.0)
        from scipy.sparse import coo_array
        from scipy.sparse.linalg import ArpackNoConvergence, eigs

        size = len(self._keys)
        state, arm = np.nonzero(self._after >= 0)
        # Under a ratio the ways span many orders of magnitude. Weighting each step by its arm's
        # share takes out a known factor, `tilt`, and leaves a vector that can be found accurately.
        target = self.parts / self.parts.sum()
        tilt = states @ (np.log(target) - target @ np.log(target))
        steps = coo_array((target[arm], (state, self._after[state, arm])), (size, size))
        if size <= 200:
            values, vectors = np.linalg.eig(steps.toarray())
        else:
            try:
                values, vectors = eigs(
                    steps.tocsr(), 1, which="LR", v0=np.ones(size), maxiter=_MAX_WORK // size
                )
            except ArpackNoConvergence:
                raise self._too_wide("count the sequences of these arms") from None
        ways = np.abs(vectors[:, values.real.argmax()]) * np.exp(tilt - tilt.max())
        return np.append((ways / ways.max()), 0.0)

    def _count_back(self, states: Ints, subjects: int) -> None:
        """The ways from each state with 0, 1, … subjects left, until they are the limiting ones."""
        possible = states.sum(axis=1) % self.parts.sum() == subjects % self.parts.sum()
        spread = np.where(possible, self._spread(states), np.inf)
        ways = np.append(spread <= spread.min() + 1e-9, False).astype(np.float64)
        while len(self._ways) < subjects:
            reached = ways > 0
            relative = ways[reached] / self._distant[reached]
            phase = (subjects - len(self._ways)) % self.parts.sum()
            everywhere = reached.sum() == np.sum(states.sum(axis=1) % self.parts.sum() == phase)
            self._ways.append(ways)
            if everywhere and np.ptp(relative) < 1e-10 * relative.max():
                return
            if len(self._ways) * len(ways) > _MAX_ENTRIES:
                raise self._too_wide(f"count the sequences of {subjects:,} subjects")
            ways = self._step_back(ways)

    def _too_wide(self, task: str) -> ValueError:
        return ValueError(f"the bound is too wide to {task}; lower it, or use BigStick")


_paths = functools.lru_cache(maxsize=16)(_Paths)
