"""A planner that is handed coefficients, to show what knowing them would be worth."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from planners.policy import Plan, Planner
from seqdesign_env import checks
from seqdesign_env.arrays import Floats
from seqdesign_env.model.estimate import ENROLLED
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.state import TrialState
from seqdesign_env.streams import Streams


@dataclass(frozen=True)
class Oracle(Planner):
    """`planner`, deciding at `coefficients` in place of the estimate. No real trial can do this."""

    command = "oracle"

    planner: Planner
    coefficients: Mapping[str, float]

    def check(self, protocol: TrialProtocol) -> None:
        if not isinstance(self.planner, Planner):
            raise ValueError(f"planner must be a Planner, such as Myopic(), not {self.planner!r}")
        self._beta(protocol)
        self.planner.check(protocol)

    def plan(self, state: TrialState, streams: Streams) -> Plan | Floats:
        protocol, ledger = state.protocol, state.ledger
        beta, information = self._beta(protocol), ledger.information
        if protocol.family.logistic:
            w = ledger.counts[..., ENROLLED] * protocol.family.weights(
                np.sum(ledger.rows * beta, axis=2)
            )
            information = np.ascontiguousarray(
                (ledger.rows * w[..., None]).swapaxes(1, 2) @ ledger.rows
            )
        told = ledger._replace(estimate=np.tile(beta, (len(state), 1)), information=information)
        return self.planner.plan(TrialState(protocol, told, state.memory), streams)

    def _beta(self, protocol: TrialProtocol) -> Floats:
        return protocol.model.vector(
            "coefficients", checks.numbers_by_name("coefficients", self.coefficients)
        )
