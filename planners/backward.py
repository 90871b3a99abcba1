"""The paper's nonmyopic rule. Its recursion is in `planners.lookahead.recursion`."""

import bisect
from collections.abc import Callable
from dataclasses import dataclass

from planners.core.coins import Coin, CoinPlanner
from planners.lookahead.futures import FUTURES, check_future
from planners.lookahead.limited import within_limits
from planners.lookahead.recursion import backward_induction
from planners.lookahead.search import Search
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState

MAX_HORIZON = 200


@dataclass(frozen=True)
class BackwardInduction(CoinPlanner):
    """Give each subject the arm that is best once the next few subjects are allowed for.

    An arm's value is Ψ_N(t) = E_y E_z min Ψ_{N−1}: the criterion to expect after N more subjects,
    over their covariates z and the responses y, if each of them gets the best arm. Ψ_0 is the
    myopic value (Tackney, Woods and Shpitser, equations 15 and 16). Smaller is better.

    Under limits, no imagined history passes an arm's supply. In a trial that screens, the horizon
    counts the people who are enrolled, and it may use its share of the declines that are left: all
    of them if it reaches the end of the trial, and none if it is 0.

    Args:
        horizon: N, the number of future subjects. It is cut at the end of the trial.
        future: The law of the future subjects' covariates: the one that the scenario has "assumed",
            or the "empirical" law of the subjects so far.
        refit: Refit the model after each imagined response, as the paper does. False freezes the
            estimate, which is much faster.
        coin: How the values become probabilities. "greedy" takes the arm with the least value.
            "paper" is the paper's coin, in proportion to 1/value (equation 9). A number is the
            probability of the best arm, and the other arms share the rest.
        nodes: The number of points that stand for the covariates' law. By default, up to 64
            combinations of discrete covariates are summed over exactly, and any other law takes 8.
        max_states: A search through more imagined histories than this is refused. In a model with
            more than 10 terms, each history counts (terms/10)² times.

    Example:
        Two subjects with z = 1 are on arm 0, and a third arrives.

        >>> from planners import BackwardInduction
        >>> policy = BackwardInduction(horizon=2).bind("paper-static")
        >>> history = policy.protocol.observe({"z": [1, 1, 1]}, [0, 0], [1, 0])
        >>> policy.decide(history).probabilities.round(2)
        array([0., 1.])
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
        checks.whole("max_states", self.max_states, 1, 10**12)
        if self.nodes is not None:
            checks.whole("nodes", self.nodes, 1, 100_000)

    def check(self, protocol: TrialProtocol) -> None:
        super().check(protocol)
        check_future(self.future, protocol)
        self._afford(protocol, protocol.initial, 0, lambda search: _most_states(search, protocol))

    def caveat(self, protocol: TrialProtocol) -> str | None:
        family = protocol.family
        caveats = [super().caveat(protocol)]
        if self.refit and family.weights_vary and not family.imagined:
            caveats.append(
                f"freezes the estimate, since it cannot imagine a {family.name} response"
            )
        return ", and ".join(filter(None, caveats)) or None

    def log_values(self, state: TrialState, streams: Streams) -> Floats:
        """[B, arms] log Ψ_N for each arm of the arriving subject (equation 15)."""
        # `check` covers a trial run by the protocol, but a history can be given at any point.
        place = state.protocol, state.subject, state.waiting
        search = self._afford(*place[:2], state.declined, lambda search: search.states(*place))
        if state.protocol.limits:
            return search.solve(state, streams, lambda tree: within_limits(tree, search.declines))
        return search.solve(state, streams, backward_induction)

    def _afford(
        self, protocol: TrialProtocol, subject: int, declined: int, states: Callable[[Search], int]
    ) -> Search:
        """The search from this subject on. It is refused if its `states` pass the budget."""
        later, spare = (
            protocol.subjects - subject - 1,
            protocol.people - protocol.subjects - declined,
        )

        def search(horizon: int) -> Search:
            declines = spare * horizon // later if later > 0 else spare * bool(self.horizon)
            return Search(horizon, self.future, self.refit, self.nodes, declines)

        def cost(horizon: int) -> float:
            return states(search(horizon)) * max(len(protocol.terms) / 10, 1) ** 2

        horizon = min(self.horizon, max(later, 0))
        if horizon > MAX_HORIZON or (horizon and cost(horizon) > self.max_states):
            tried = range(1, min(horizon, MAX_HORIZON) + 1)
            fits = bisect.bisect_right(tried, float(self.max_states), key=cost)
            raise ValueError(
                f"horizon {self.horizon} passes the budget of {self.max_states:,} states; the "
                f"largest horizon that fits is {fits}. Use that, or refit=False, fewer nodes or a "
                "larger max_states"
            )
        return search(horizon)


def _most_states(search: Search, protocol: TrialProtocol) -> int:
    """The size of the largest search in a trial.

    Searches differ by the subject's place in its batch, and while the first responses are delayed,
    so only the first batch and one later batch need to be counted.
    """
    first = protocol.initial
    last = protocol.subjects - 1
    batch = protocol.spec.batch
    settled = max(min(first + protocol.spec.delay.lag + batch - 1, last - search.horizon), first)
    settled -= (settled - first) % batch
    places = {0, *range(max(batch - search.horizon - 1, 0), batch)}
    subjects = {min(start + k, last) for start in (first, settled) for k in places}
    return max(search.states(protocol, i, protocol.schedule.known[i] - i) for i in subjects)
