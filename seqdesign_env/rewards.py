"""Rewards. Each form is a value of the design so far, paid at the end or as it changes."""

from dataclasses import dataclass

import numpy as np

from seqdesign_env import checks, hindsight
from seqdesign_env.arrays import Floats, exp_finite
from seqdesign_env.ledger import FAILURES
from seqdesign_env.model.criteria import FUNCTION
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.simulator import Simulator


@dataclass(frozen=True)
class Reward:
    """See `SequentialTrialEnv` for the settings."""

    form: str
    dense: bool
    failure_price: float

    def check(self, protocol: TrialProtocol) -> None:
        checks.one_of("reward", self.form, ["psi", "log", "efficiency"])
        checks.flag("dense", self.dense)
        checks.number("failure_price", self.failure_price, 0)
        if self.failure_price and protocol.threshold is None:
            raise ValueError("failure_price needs response.threshold, to say what a failure is")
        if self.form == "efficiency" and protocol.criterion.kind == FUNCTION:
            raise ValueError('a criterion function has no efficiency bound; use reward="log"')

    def value(self, simulator: Simulator) -> Floats:
        """[B] what the episode would be worth if it ended now."""
        protocol, log_psi = simulator.protocol, simulator.log_psi()
        so_far = protocol, simulator.draws, simulator.allocated
        if self.form == "psi":
            value = -exp_finite(log_psi)
        elif self.form == "log":
            value = (hindsight.log_even_split(*so_far) - log_psi) / protocol.criterion.degree
        else:
            value = hindsight.efficiency(protocol, log_psi, hindsight.log_bound(*so_far))
        failures = simulator.state.ledger.tallies[:, FAILURES]
        worth: Floats = np.subtract(value, self.failure_price * failures)
        return worth
