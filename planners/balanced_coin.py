"""The balanced coin: lookahead spent on balancing the covariates, and on nothing else."""

from dataclasses import dataclass

from planners.core.coins import ratio_text
from planners.core.policy import Plan, Planner
from planners.pricing.balance import BalancePlan, coin, plan_for
from planners.pricing.imbalance import Imbalance
from seqdesign_env.common import checks
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState

DEFAULT_RATE = 0.6
_NEAR_ENOUGH = 0.015  # A study says so if the guess rate is further than this from its aim.
_History = Imbalance  # The name in an earlier release's pickle of a policy that remembers


@dataclass(frozen=True)
class BalancedCoin(Planner):
    """A coin that leaves the arms alike by the end of the trial, and is hard to guess on the way.

    It tosses a plain coin while later subjects can still repair the imbalance, and favours the arm
    that reduces it when they may not. It balances every covariate of the scenario, and their bends
    and products at a lower weight. It never reads a response, so a wrong model cannot mislead it.
    It follows the scenario's `ratio`, and plans for its `shortfall` and interim looks.

    An arm's value is the cost to expect after it: the subjects that imbalance will waste, plus a
    price for each later toss that is not plain. The coin finds that price from the protocol.

    Args:
        guess_rate: How often a recruiter who knows the rule and the past allocations may call the
            next arm. A higher rate buys closer balance. No rule is guessed less often than the
            largest arm's share. If that share is 0.6 or more, the default rises to a fifth of the
            way from the share to 1. A study says so, and also if the rate is out of reach, as
            a high one can be under a ratio or a low `max_probability`.
        max_probability: No arm's probability is ever above this. At 1, some allocations are
            certain.

    Example:
        >>> from planners import BalancedCoin, compare
        >>> study = compare("linear-5", {"balanced": BalancedCoin(guess_rate=0.6)}, 200)
        >>> print(f"{study.trials.guess_rate.mean():.1f}")
        0.6
    """

    command = "balanced"

    guess_rate: float = DEFAULT_RATE
    max_probability: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("guess_rate", self.guess_rate, 0, 1)
        checks.number("max_probability", self.max_probability, 0, 1)

    def check(self, protocol: TrialProtocol) -> None:
        plain = protocol.shares.max()
        settings = {"guess_rate": self._rate(protocol), "max_probability": self.max_probability}
        for name, value in settings.items():
            if value < plain - 1e-9:
                raise ValueError(
                    f"{name} is {value}, but with arms in the ratio {ratio_text(None, protocol)} "
                    f"even a plain coin gives one arm {plain:.3g}; raise it above that"
                )
        self._plan(protocol)  # Now, so that a study's workers do not each search for the price.

    def caveat(self, protocol: TrialProtocol) -> str | None:
        self.check(protocol)
        aim, reached = self._rate(protocol), self._plan(protocol)[1]
        said = []
        if aim != self.guess_rate:
            said.append(
                f"aims at a guess rate of at most {aim:.2f}, since even a plain coin has "
                f"{protocol.shares.max():.2f} at the ratio {ratio_text(None, protocol)}; set its "
                "guess_rate to change that"
            )
        if abs(reached - aim) > _NEAR_ENOUGH:
            said.append(
                f"does not reach its guess_rate of {aim:.2f} in this trial, at the ratio "
                f"{ratio_text(None, protocol)} and a max_probability of {self.max_probability:g}: "
                f"expect about {reached:.2f}"
            )
        return ". It ".join(said) or None

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        mean, leads = Imbalance.of(state).ahead(state)
        return Plan(*coin(self._plan(state.protocol)[0], mean, leads, state.subject))

    def _rate(self, protocol: TrialProtocol) -> float:
        """The guess rate to aim at, which is `guess_rate` unless the default is out of reach."""
        plain = float(protocol.shares.max())
        if self.guess_rate == DEFAULT_RATE and plain >= DEFAULT_RATE - 1e-9:
            return plain + (1 - plain) / 5
        return float(self.guess_rate)

    def _plan(self, protocol: TrialProtocol) -> tuple[BalancePlan, float]:
        return plan_for(protocol, self._rate(protocol), float(self.max_probability))
