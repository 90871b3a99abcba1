"""Complete randomisation."""

from dataclasses import dataclass

import numpy as np

from planners.core.coins import Ratio, shares
from planners.core.policy import Plan, Planner
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True)
class Random(Planner):
    """Complete randomisation: a plain coin, which ignores the history. Every arm's value is 0.

    Args:
        ratio: The target ratio of the arms' sizes. The default is the scenario's `ratio`.

    Example:
        Two subjects with z = 1 are on arm 0, and a third arrives.

        >>> from planners import Random
        >>> policy = Random(ratio=[1, 3]).bind("paper-static")
        >>> history = policy.protocol.observe({"z": [1, 1, 1]}, [0, 0], [1, 0])
        >>> policy.decide(history).probabilities.round(2)
        array([0.25, 0.75])
    """

    command = "random"

    ratio: Ratio = None

    def check(self, protocol: TrialProtocol) -> None:
        shares(self.ratio, protocol)

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        chances = np.tile(shares(self.ratio, state.protocol), (len(state), 1))
        return Plan(chances, np.zeros_like(chances))
