"""The priced plan: lookahead spent on being unpredictable."""

import bisect
import functools
from dataclasses import dataclass
from typing import Any, TypeVar

from planners.core.coins import ModelPlanner
from planners.core.policy import Plan
from planners.lookahead import futures
from planners.lookahead.search import Search
from planners.pricing import radial
from planners.pricing.calibration import calibrated_price
from planners.pricing.endings import STOP_CHANCE, endings
from planners.pricing.exact import priced_values
from planners.pricing.priced import priced_coin
from seqdesign_env.common import checks
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.scenario import ScenarioLike, load_scenario
from seqdesign_env.trial.state import TrialState

_Class = TypeVar("_Class", bound=type)


def _explains_guess_rate(kind: _Class) -> _Class:
    """Answer `OptimalCoin(guess_rate=…)` with what to write, and leave the signature as it is."""
    initialise = vars(kind)["__init__"]

    @functools.wraps(initialise)
    def checked(*arguments: Any, **settings: Any) -> None:
        if (rate := settings.get("guess_rate")) is not None:
            raise TypeError(
                "OptimalCoin takes a price, and the price for a guess rate depends on the trial; "
                f"write OptimalCoin.calibrate(scenario, guess_rate={rate!r}). "
                f"BalancedCoin(guess_rate={rate!r}) needs no calibration"
            )
        initialise(*arguments, **settings)

    kind.__init__ = checked  # type: ignore[misc]
    return kind


@_explains_guess_rate
@dataclass(frozen=True)
class OptimalCoin(ModelPlanner):
    """The coin that gives the most precise design for a given amount of predictability.

    It minimises E[final log Ψ] + `price` × Σ (largest arm probability − 1/arms), where Ψ is the
    criterion and the sum is over the decisions. An arm's value is that cost from this subject on.
    With two arms, the coin is fair while their values differ by less than the price, and otherwise
    as biased as it may be. The estimate is frozen, and the plan is renewed at each subject.

    If the trial may end at k < n subjects, by a shortfall or at a look, log Ψ there counts k/n
    times, so that the cost is in proportion to the subjects wasted.

    The plan is exact once the covariates are discrete and the rest of the trial fits in
    `max_states`. Otherwise it is approximate. It trusts the design's model; `BalancedCoin` is the
    safer rule if that may be wrong.

    Args:
        price: The cost of predictability, in units of log Ψ. `OptimalCoin.calibrate` finds the
            price that gives a guess rate.
        max_probability: No arm's probability is ever above this.
        max_states: The most imagined histories that the exact method may go through.
        posterior: Average each subject's weight in the information over the estimate's uncertainty.
            A normal response is not affected.
        stop_chance: The chance to plan for that an interim look ends the trial.

    Example:
        Later subjects can repair an imbalance of two, so the coin is still fair.

        >>> from planners import OptimalCoin
        >>> policy = OptimalCoin(price=0.01).bind("paper-static")
        >>> history = policy.protocol.observe({"z": [1, 1, 1]}, [0, 0], [1, 0])
        >>> policy.decide(history).probabilities.round(2)
        array([0.5, 0.5])
    """

    command = "optimal"
    follows_weights = True

    price: float
    max_probability: float = 1.0
    max_states: int = 15_000
    posterior: bool = False
    stop_chance: float = STOP_CHANCE

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("price", self.price, 0)
        checks.number("max_probability", self.max_probability, 0, 1)
        checks.whole("max_states", self.max_states, 0, 10**8)
        checks.flag("posterior", self.posterior)
        checks.number("stop_chance", self.stop_chance, 0, 1)

    @classmethod
    def calibrate(
        cls,
        scenario: ScenarioLike,
        guess_rate: float,
        max_probability: float = 1.0,
        seed: int = 0,
        replicates: int = 1000,
        posterior: bool = False,
        **settings: Any,
    ) -> "OptimalCoin":
        """Find, by simulation, the lowest price at which the guess rate is at most `guess_rate`.

        It aims at least two standard errors low, so that the rate holds on other trials.

        Args:
            scenario: The trial to simulate, in any form that `load_scenario` takes.
            guess_rate: How often a recruiter who knows the rule and the history may call the arm.
            max_probability: No arm's probability is ever above this.
            seed: Fixes the simulated trials. No study shares them, even with the same seed.
            replicates: The number of simulated trials.
            posterior: As in `OptimalCoin`.
            **settings: The planner's other arguments, such as `stop_chance`.

        Returns:
            The planner with that price.

        Example:
            >>> from planners import OptimalCoin
            >>> coin = OptimalCoin.calibrate("linear-5", guess_rate=0.65, replicates=40)
            >>> 1e-5 < coin.price < 1e-3
            True
        """
        loaded = load_scenario(scenario)

        def build(price: float) -> OptimalCoin:
            return cls(price, max_probability, posterior=posterior, **settings)

        build(0.0).check(loaded.protocol)
        return build(calibrated_price(loaded, build, guess_rate, seed, replicates))

    def check(self, protocol: TrialProtocol) -> None:
        arms = len(protocol.arms)
        if self.max_probability * arms < 1:
            raise ValueError(f"max_probability must be at least 1/{arms} for {arms} arms; raise it")

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        protocol, price, cap = state.protocol, float(self.price), float(self.max_probability)
        state.informed()  # Uneven trials are asked as copies, whose fits would be lost.
        left = protocol.subjects - state.subject - 1
        if self.posterior and protocol.family.weights_vary:
            state = state.averaged()
        if left <= _exact_horizon(protocol, self.max_states):
            ends = endings(protocol, self.stop_chance)
            values = Search(left).solve(
                state, streams, lambda tree: priced_values(tree, price, cap, ends)
            )
        else:
            values = radial.approximate_values(state, price, cap, self.stop_chance)
        return Plan(priced_coin(values, price, cap), values)


@functools.lru_cache(maxsize=32)
def _exact_horizon(protocol: TrialProtocol, max_states: int) -> int:
    """The most future subjects that the exact method can plan for, wherever a batch may end."""
    if not futures.exact_strata(protocol, "assumed", None):
        return 0

    def states(horizon: int) -> int:
        subject = protocol.subjects - horizon - 1
        places = min(protocol.spec.batch, horizon + 1)
        return max(Search(horizon).states(protocol, subject, k + 1) for k in range(places))

    return bisect.bisect_right(range(1, min(protocol.subjects, 200)), max_states, key=states)
