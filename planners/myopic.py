"""The myopic rule."""

from dataclasses import dataclass

from planners.core.coins import Coin, CoinPlanner
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True)
class Myopic(CoinPlanner):
    """An arm's value is Ψ at the current estimate, as if the arriving subject were the last.

    Args:
        coin: "greedy", "paper", or the probability of the best arm.
        posterior: Average each subject's weight over the estimate's uncertainty.
    """

    command = "myopic"
    shortsighted = True

    coin: Coin = "greedy"
    posterior: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("posterior", self.posterior)

    def log_values(self, state: TrialState, streams: Streams) -> Floats:
        if self.posterior and state.protocol.family.weights_vary:
            state = state.averaged()
        return state.outlook().log_values()
