"""The paper's nonmyopic rule."""

import bisect
from dataclasses import dataclass

from planners.coins import Coin, CoinPlanner
from planners.lookahead.futures import FUTURES
from planners.lookahead.search import Search
from seqdesign_env import checks
from seqdesign_env.arrays import Floats
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.state import TrialState
from seqdesign_env.streams import Streams

MAX_HORIZON = 200


@dataclass(frozen=True)
class BackwardInduction(CoinPlanner):
    """An arm's value is Ψ_N(t) = E_y E_z min_t' Ψ_{N−1}(t'), where Ψ_0 is the myopic value.

    Args:
        horizon: N, the number of future subjects. It is cut at the end of the trial.
        future: The law of their covariates: the protocol's "assumed" one, or the "empirical" one.
        refit: Refit the model after each imagined response. False freezes the estimate.
        coin: "greedy", "paper", or the probability of the best arm.
        nodes: The number of points that stand for the covariate law. By default up to 64 discrete
            strata are summed over exactly, and any other law takes 8 points.
        max_states: A search with more states than this is refused. A state of a model with more
            than 10 terms counts as (terms/10)² states.
    """

    command = "backward"

    horizon: int = 1
    future: str = "assumed"
    refit: bool = True
    coin: Coin = "greedy"
    nodes: int | None = None
    max_states: int = 3_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("horizon", self.horizon, 0)
        checks.one_of("future", self.future, FUTURES)
        checks.flag("refit", self.refit)
        checks.whole("max_states", self.max_states, 1)
        if self.nodes is not None:
            checks.whole("nodes", self.nodes, 1, 100_000)

    def check(self, protocol: TrialProtocol) -> None:
        super().check(protocol)
        horizon = min(self.horizon, max(protocol.subjects - protocol.initial - 1, 0))
        if horizon > MAX_HORIZON or self._states(protocol, horizon) > self.max_states:
            tried = range(1, min(horizon, MAX_HORIZON) + 1)
            fits = bisect.bisect_right(
                tried, self.max_states, key=lambda n: self._states(protocol, n)
            )
            raise ValueError(
                f"horizon {self.horizon} passes the budget of {self.max_states:,} states; the largest "
                f"horizon that fits is {fits}. Use that, or refit=False, fewer nodes or a larger max_states"
            )

    def log_values(self, state: TrialState, streams: Streams) -> Floats:
        protocol = state.protocol
        # Only a history shorter than the initial design could look further than `check` did.
        horizon = min(self.horizon, max(protocol.subjects - protocol.initial - 1, 0))
        return self._search(horizon).log_values(state, streams)

    def _search(self, horizon: int) -> Search:
        return Search(horizon, self.future, self.refit, self.nodes)

    def _states(self, protocol: TrialProtocol, horizon: int) -> float:
        """The most states in any decision. They differ by the place in a batch, and by the lag."""
        spec, search, last = protocol.spec, self._search(horizon), protocol.subjects - 1
        settled = max(min(protocol.initial + spec.delay.lag, last - horizon), protocol.initial)
        settled -= (settled - protocol.initial) % spec.batch
        places = {0, *range(max(spec.batch - horizon - 1, 0), spec.batch)}
        subjects = {min(start + k, last) for start in (protocol.initial, settled) for k in places}
        most = max(search.states(protocol, i, protocol.schedule.known[i] - i) for i in subjects)
        return min(most, 10**30) * max(len(protocol.terms) / 10, 1) ** 2
