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
    """A fair coin, or one with the odds in `ratio`. Every arm's value is zero."""

    command = "random"

    ratio: Ratio = None

    def check(self, protocol: TrialProtocol) -> None:
        shares(self.ratio, protocol)

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        chances = np.tile(shares(self.ratio, state.protocol), (len(state), 1))
        return Plan(chances, np.zeros_like(chances))
