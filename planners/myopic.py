"""The myopic rule."""

from dataclasses import dataclass

from planners.core.coins import Coin, CoinPlanner
from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True)
class Myopic(CoinPlanner):
    """An arm's value is Ψ at the current estimate, as if the arriving subject were the last."""

    command = "myopic"

    coin: Coin = "greedy"

    def log_values(self, state: TrialState, streams: Streams) -> Floats:
        return state.outlook().log_values()
