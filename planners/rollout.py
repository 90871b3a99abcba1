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
        values = np.empty((len(state), len(state.protocol.arms)))
        for part in slices(len(state), self.trajectories * values.shape[1]):
            final = self._final_log_psi(state[part], Streams(streams.keys[part]))
            top = final.max(axis=2)
            values[part] = top + np.log(np.exp(final - top[..., None]).mean(axis=2))
        return values

    def _final_log_psi(self, state: TrialState, streams: Streams) -> Floats:
        """[B, arms, M] of each completion, by the arriving subject's arm."""
        protocol, problem, subject = state.protocol, state.protocol.problem, state.subject
        seen, information, estimate = state.covariates, state.information, state.estimate
        numbers = (protocol.subjects - subject) * len(protocol.terms)
        final = np.empty((len(state), len(protocol.arms), self.trajectories))
        for part in slices(len(state), self.trajectories * numbers, _CACHED):
            for chosen in slices(self.trajectories, numbers):
                covariates = futures.trajectories(
                    protocol, seen[part], subject, self.future, streams[part], chosen
                )
                features = problem.features(covariates)
                completed = problem.complete(information[part], estimate[part], features, subject)
                final[part, :, chosen] = completed.swapaxes(1, 2)
        return final
