"""A planner that is handed coefficients, to show what knowing them would be worth."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from planners.core.policy import Plan, Planner
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True)
class Oracle(Planner):
    """`planner`, deciding at `coefficients` in place of the estimate. No real trial can do this."""

    command = "oracle"

    planner: Planner
    coefficients: Mapping[str, float]

    @property
    def remembers(self) -> bool:  # type: ignore[override]
        return self.planner.remembers

    def check(self, protocol: TrialProtocol) -> None:
        if not isinstance(self.planner, Planner):
            raise ValueError(f"planner must be a Planner, such as Myopic(), not {self.planner!r}")
        self._beta(protocol)
        self.planner.check(protocol)

    def caveat(self, protocol: TrialProtocol) -> str | None:
        return self.planner.caveat(protocol)

    @property
    def follows_weights(self) -> bool:
        return self.planner.follows_weights

    def plan(self, state: TrialState, streams: Streams) -> Plan | Floats:
        beta = np.tile(self._beta(state.protocol), (len(state), 1))
        return self.planner.plan(state.at(beta), streams)

    def _beta(self, protocol: TrialProtocol) -> Floats:
        return protocol.model.vector(
            "coefficients", checks.numbers_by_name("coefficients", self.coefficients)
        )
