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
    """An arm's value is the least Ψ at the end of the batch, over the rest of the batch's arms.

    The rest are found by coordinate exchange from `restarts` random designs, or from every design
    when there are no more than that. Without batches this is the myopic rule.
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
        weights = protocol.family.weights(state.predictors(), np.array([state.subject]))
        values = np.empty((len(state), arms))
        for arm in range(arms):
            x = rows[:, arm]
            base = state.information + weights[:, arm, None, None] * x[:, :, None] * x[:, None, :]
            values[:, arm] = problem.exchange(
                base, state.estimate, features, starts, state.subject + 1
            )[1]
        return values
