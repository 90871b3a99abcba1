"""The myopic rule."""

from dataclasses import dataclass

from planners.coins import Coin, CoinPlanner
from seqdesign_env.arrays import Floats
from seqdesign_env.state import TrialState
from seqdesign_env.streams import Streams


@dataclass(frozen=True)
class Myopic(CoinPlanner):
    """An arm's value is Ψ at the current estimate, as if the arriving subject were the last."""

    command = "myopic"

    coin: Coin = "greedy"

    def log_values(self, state: TrialState, streams: Streams) -> Floats:
        return state.outlook().log_values()
