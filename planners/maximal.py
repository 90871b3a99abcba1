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


@dataclass(frozen=True)
class MaximalProcedure(Planner):
    """Every sequence that keeps the arms within `bound` and ends balanced is equally likely.

    An arm's value is in proportion to the number of such completions. If n cannot be balanced, the
    sequences end as near to it as they can. A stratum has no known end, so it takes the limit of a
    distant one. Outside the bound, as after an initial design, the arm furthest behind is next.

    Args:
        bound: The largest difference between two arms' counts.
        strata: The covariates that define the strata; True for all of them, False for none.
        cuts: Cut points of the continuous ones. The default is the assumed law's median.
        ratio: The target ratio of the arms. Each count is divided by its part, the least being 1.
    """

    command = "maximal"

    bound: int = 3
    strata: Strata = False
    cuts: Cuts = None
    ratio: Ratio = None

    def check(self, protocol: TrialProtocol) -> None:
        checks.whole("bound", self.bound, 1)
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
        return _paths(parts, self.bound, None if stratified else protocol.subjects)


class _Paths:
    """The counts that lie within the bound, less whole rounds of the ratio, and the ways on."""

    def __init__(self, parts: tuple[int, ...], bound: int, subjects: int | None) -> None:
        self.parts, self._bound = np.array(parts), bound
        self._limit = bound * self.parts // self.parts.min() + self.parts + 1
        states = self._enumerate()
        self._keys = self._key(states)
        self._after = np.column_stack(
            [self._find(states + x) for x in np.eye(len(parts), dtype=int)]
        )
        self._distant = self._limiting_ways()
        self._ways: list[Floats] = []
        if subjects is not None:
            self._count_back(states, subjects)

    def completions(self, counts: Ints, left: int) -> Floats:
        """[B, arms] the relative number of ways to go on, with `left` subjects after this one."""
        ways = self._ways[left] if left < len(self._ways) else self._distant
        state = self._find(counts)
        return np.where(state[:, None] < 0, 0.0, ways[self._after[state]])

    def _spread(self, counts: Ints) -> Floats:
        spread: Floats = np.ptp(counts * self.parts.min() / self.parts, axis=1)
        return spread

    def _reduced(self, counts: Ints) -> Ints:
        reduced: Ints = counts - (counts // self.parts).min(axis=1, keepdims=True) * self.parts
        return reduced

    def _key(self, reduced: Ints) -> Ints:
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
                raise ValueError(
                    f"bound {self._bound} with these arms passes the limit of {MAX_STATES:,} "
                    "states; lower it, or use BigStick"
                )
        return np.array(sorted(seen))

    def _step_back(self, ways: Floats) -> Floats:
        """With one more subject left. The last entry is 0, for the index −1."""
        earlier = np.append(ways[self._after].sum(axis=1), 0.0)
        scaled: Floats = earlier / earlier.max()
        return scaled

    def _limiting_ways(self) -> Floats:
        """The Perron vector of the steps."""
        from scipy.sparse import coo_array
        from scipy.sparse.linalg import eigs

        size = len(self._keys)
        state, arm = np.nonzero(self._after >= 0)
        steps = coo_array((np.ones(len(state)), (state, self._after[state, arm])), (size, size))
        if size <= 200:
            values, vectors = np.linalg.eig(steps.toarray())
        else:
            values, vectors = eigs(steps.tocsr(), 1, which="LR", v0=np.ones(size))
        ways = np.abs(vectors[:, values.real.argmax()])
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
                raise ValueError(
                    f"bound {self._bound} is too wide to count the sequences of {subjects:,} "
                    "subjects; lower it, or use BigStick"
                )
            ways = self._step_back(ways)


_paths = functools.lru_cache(maxsize=16)(_Paths)
