"""Rewards. Each form is a value of the design so far, paid at the end or as it changes."""

from dataclasses import dataclass

import numpy as np

from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats, exp_finite
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial import hindsight
from seqdesign_env.trial.extra_subjects import extra_subjects
from seqdesign_env.trial.simulator import Simulator


@dataclass(frozen=True)
class Reward:
    """The environment's reward arguments, of which `form` is the one called `reward`."""

    form: str
    dense: bool
    failure_price: float
    failures: str
    guess_price: float

    @property
    def projected(self) -> bool:
        """Whether dense rewards follow an estimate of the final cost; see `shaping`."""
        return bool(self.dense) and self.form in ("loss", "extra_subjects")

    def check(self, protocol: TrialProtocol) -> None:
        """Refuse settings that are invalid, or that make no sense for this protocol."""
        checks.one_of("reward", self.form, ["psi", "log", "efficiency", "loss", "extra_subjects"])
        checks.one_of("failures", self.failures, ["all", "avoidable"])
        checks.number("guess_price", self.guess_price, 0)
        checks.flag("dense", self.dense)
        checks.number("failure_price", self.failure_price, 0)
        if self.failure_price and protocol.family.threshold is None:
            raise ValueError("failure_price needs response.threshold, to say what a failure is")
        if self.form in ("efficiency", "loss") and not protocol.problem.convex:
            raise ValueError('a criterion function has no efficiency bound; use reward="log"')

    def value(self, simulator: Simulator) -> Floats:
        """[B] what the episode would be worth if it ended now."""
        worth: Floats = np.subtract(self._of_design(simulator), self.for_failures(simulator))
        return worth

    def _of_design(self, simulator: Simulator) -> Floats:
        if self.form == "extra_subjects":
            return -extra_subjects(simulator)
        protocol, log_psi = simulator.protocol, simulator.known_log_psi()
        so_far = protocol, simulator.offered(), simulator.counted()
        if self.form == "psi":
            return -exp_finite(log_psi)
        if self.form == "log":
            return (hindsight.log_even_split(*so_far) - log_psi) / protocol.problem.degree
        efficiency = hindsight.efficiency(protocol, log_psi, hindsight.log_bound(*so_far))
        return -simulator.allocated * (1 - efficiency) if self.form == "loss" else efficiency

    def for_failures(self, simulator: Simulator) -> Floats | float:
        """[B] the price of the failures so far."""
        if not self.failure_price:
            return 0.0
        avoidable = self.failures == "avoidable"
        counted = simulator.avoidable_failures() if avoidable else simulator.state.failures
        return self.failure_price * counted.astype(np.float64, copy=False)
