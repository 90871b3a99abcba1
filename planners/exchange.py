"""Joint allocation of a batch."""

from dataclasses import dataclass

import numpy as np

from planners.core.coins import Coin, CoinPlanner
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True)
class Exchange(CoinPlanner):
    """Allocate a batch of subjects, whose covariates are all known, with the whole batch in view.

    An arm's value is the least criterion Ψ that the rest of the batch can then reach. Their arms
    are found by coordinate exchange, which changes one subject's arm at a time while that helps.
    Without batches this is the myopic rule.

    Args:
        restarts: The number of random designs that the exchange starts from. If the rest of the
            batch has no more designs than this, every one is tried.
        coin: How the values become probabilities. "greedy" takes the arm with the least value.
            "paper" is the paper's coin, in proportion to 1/value (equation 9). A number is the
            probability of the best arm, and the other arms share the rest.

    Example:
        Two subjects with z = 1 are on arm 0, and a third arrives.

        >>> from planners import Exchange
        >>> policy = Exchange().bind("paper-static")
        >>> history = policy.protocol.observe({"z": [1, 1, 1]}, [0, 0], [1, 0])
        >>> policy.decide(history).probabilities.round(2)
        array([0., 1.])
    """

    command = "exchange"

    restarts: int = 32
    coin: Coin = "greedy"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("restarts", self.restarts, 1, 4096)

    def log_values(self, state: TrialState, streams: Streams) -> Floats:
        protocol, problem = state.protocol, state.protocol.problem
        arms = len(protocol.arms)
        others = state.waiting - 1
        if not others:
            return state.outlook().log_values()
        if arms**others <= self.restarts:
            designs = np.indices([arms] * others, np.float64).reshape(others, -1).T
            starts = np.ascontiguousarray(np.tile(designs, (len(state), 1, 1)))
        else:
            starts = np.floor(streams.uniform(self.restarts, others) * arms)
        features = problem.features(state.covariates[:, state.subject + 1 :])
        rows = state.rows()
        subject = np.array([state.subject])
        weights = protocol.family.weights(state.predictors(), subject, np.arange(arms))
        values = np.empty((len(state), arms))
        for arm in range(arms):
            x = rows[:, arm]
            base = state.information + weights[:, arm, None, None] * x[:, :, None] * x[:, None, :]
            values[:, arm] = problem.exchange(
                base, state.estimate, features, starts, state.subject + 1
            )[1]
        return values
