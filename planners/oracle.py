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
    """Another planner, made to decide at given coefficients in place of the running estimate.

    No real trial can do this. Given the true coefficients, it shows what knowing them is worth.

    Args:
        planner: The planner that decides.
        coefficients: The coefficients, by the names of the model's terms. The others are 0.

    Example:
        Two subjects with z = 1 are on arm 0, and a third arrives.

        >>> from planners import Myopic, Oracle
        >>> policy = Oracle(Myopic(), {"z": 1, "treatment": 1}).bind("paper-static")
        >>> history = policy.protocol.observe({"z": [1, 1, 1]}, [0, 0], [1, 0])
        >>> policy.decide(history).probabilities.round(2)
        array([0., 1.])
    """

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
