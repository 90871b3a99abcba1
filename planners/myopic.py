"""The paper's myopic rule, which looks no further than the arriving subject."""

from dataclasses import dataclass

from planners.core.coins import Coin, CoinPlanner
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True)
class Myopic(CoinPlanner):
    """Give each subject the arm that would make the design best if the trial ended now.

    An arm's value is the criterion Ψ with the arriving subject on that arm, at the current estimate
    (Tackney, Woods and Shpitser, equation 8 and Algorithm 1). Smaller is better.

    Args:
        coin: How the values become probabilities. "greedy" takes the arm with the least value.
            "paper" is the paper's coin, in proportion to 1/value (equation 9). A number is the
            probability of the best arm, and the other arms share the rest.
        posterior: Average each subject's weight in the information over the estimate's uncertainty,
            so that an early, noisy estimate is trusted less. A normal response is not affected.

    Example:
        Two subjects with z = 1 are on arm 0, and a third arrives.

        >>> from planners import Myopic
        >>> policy = Myopic(coin=0.8).bind("paper-static")
        >>> history = policy.protocol.observe({"z": [1, 1, 1]}, [0, 0], [1, 0])
        >>> policy.decide(history).probabilities.round(2)
        array([0.2, 0.8])
    """

    command = "myopic"
    shortsighted = True

    coin: Coin = "greedy"
    posterior: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("posterior", self.posterior)

    def log_values(self, state: TrialState, streams: Streams) -> Floats:
        """[B, arms] log Ψ with the arriving subject on each arm (equation 8)."""
        if self.posterior and state.protocol.family.weights_vary:
            state = state.averaged()
        return state.outlook().log_values()
