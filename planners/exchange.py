"""Joint allocation of a batch."""

from dataclasses import dataclass

import numpy as np

from planners.coins import Coin, CoinPlanner
from seqdesign_env import checks
from seqdesign_env.arrays import Floats
from seqdesign_env.model.exchange import coordinate_exchange
from seqdesign_env.state import TrialState
from seqdesign_env.streams import Streams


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
        protocol, ledger, others = state.protocol, state.ledger, state.waiting - 1
        arms, codes = len(protocol.arms), protocol.model.coding.codes
        if not others:
            return state.outlook().log_values()
        if arms**others <= self.restarts:
            designs = np.indices([arms] * others, np.float64).reshape(others, -1).T
            starts = np.ascontiguousarray(np.tile(designs, (len(state), 1, 1)))
        else:
            starts = np.floor(streams.uniform(self.restarts, others) * arms)
        features = protocol.model.features(state.covariates[:, state.subject + 1 :])
        rows, weights = state.rows(), protocol.family.weights(state.predictors())
        values = np.empty((len(state), arms))
        for arm in range(arms):
            x = rows[:, arm]
            base = ledger.information + weights[:, arm, None, None] * x[:, :, None] * x[:, None, :]
            values[:, arm] = coordinate_exchange(
                protocol.criterion, protocol.family, codes, features, ledger.estimate, base, starts
            )[1]
        return values
