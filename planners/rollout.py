"""The paper's pseudo-nonmyopic rule: Monte Carlo rollout."""

from dataclasses import dataclass

import numpy as np

from planners.core.coins import Coin, CoinPlanner
from planners.lookahead import futures
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats, slices
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial.state import TrialState

_CACHED = 1 << 16  # Futures of this many numbers stay in the cache, and their memory is reused.


@dataclass(frozen=True)
class Rollout(CoinPlanner):
    """An arm's value is the mean final Ψ over simulated completions of the trial.

    Each completion draws the remaining covariates and allocates them by the myopic argmin (the
    first arm on a tie), with the estimate frozen. All arms share the same draws.

    Args:
        trajectories: M, the number of completions.
        future: The law of the covariates: the protocol's "assumed" one, or the "empirical" one.
        coin: "greedy", "paper", or the probability of the best arm.
    """

    command = "rollout"

    trajectories: int = 100
    future: str = "assumed"
    coin: Coin = "greedy"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("trajectories", self.trajectories, 1, 1_000_000)
        checks.one_of("future", self.future, futures.FUTURES)

    def log_values(self, state: TrialState, streams: Streams) -> Floats:
        protocol = state.protocol
        problem = state.protocol.problem
        count = self.trajectories
        numbers = (protocol.subjects - state.subject) * len(protocol.terms)
        values = np.empty((len(state), len(protocol.arms)))
        information, estimate = state.information, state.estimate
        for part in slices(len(state), count * numbers, _CACHED):
            trials, finals = state[part], []
            for chosen in slices(count, numbers):
                covariates = futures.trajectories(trials, self.future, streams[part], chosen)
                features = problem.features(covariates)
                finals.append(
                    problem.complete(information[part], estimate[part], features, state.subject)
                )
            final = np.ascontiguousarray(np.concatenate(finals, axis=1).swapaxes(1, 2))
            top = final.max(axis=2)
            values[part] = top + np.log(np.exp(final - top[..., None]).mean(axis=2))
        return values
