"""Coins, which turn the values of the arms into probabilities."""

import abc
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from planners.core.policy import Plan, Planner
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Bools, Floats, Ints, across_arms, exp_finite
from seqdesign_env.common.fields import MAX_ARMS
from seqdesign_env.common.streams import Streams
from seqdesign_env.compiled.jit import kernel
from seqdesign_env.model.design.criteria import TIE
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState

Coin: TypeAlias = str | float
Ratio: TypeAlias = Sequence[float] | None
_EVEN = np.ones(MAX_ARMS)


class ModelPlanner(Planner):
    """A planner whose model decides how many subjects each arm gets, so that it takes no ratio."""

    def caveat(self, protocol: TrialProtocol) -> str | None:
        if protocol.ratio is None:
            return None
        return (
            f"cannot follow the planned ratio of {ratio_text(None, protocol)}, since its model "
            "sets the arms' shares"
        )


class CoinPlanner(ModelPlanner):
    """A planner that values each arm by a criterion Ψ, and leaves the choice to its `coin`.

    "greedy" takes the arm with the least Ψ, and arms within a relative 1e-9 of it share the
    probability. "paper" is in proportion to 1/Ψ (Tackney, Woods and Shpitser, equations 9 and 27).
    A number p takes the best arm with probability p, and the other arms share the rest.

    Under limits the coin is among the arms that are allowed. A person is declined if that has a
    lower value than every arm, whatever the coin.
    """

    coin: Coin

    @abc.abstractmethod
    def log_values(self, state: TrialState, streams: Streams) -> Floats:
        """[B, arms] the logarithm of each arm's value, in each of B trials. Smaller is better.

        In a trial that screens, one more column may give the value of declining the person.
        """

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.coin, str):
            checks.one_of("coin (or give a probability)", self.coin, ["greedy", "paper"])
        else:
            checks.number("coin", self.coin, 0, 1)

    @property
    def follows_weights(self) -> bool:
        return self.coin != "paper"

    def check(self, protocol: TrialProtocol) -> None:
        if not isinstance(self.coin, str):
            check_favour("coin", self.coin, even_shares(protocol))

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        protocol = state.protocol
        if protocol.screens:  # Uneven trials are asked as copies, whose fits would be lost.
            state.informed()
        log_values = self.log_values(state, streams)
        if not protocol.limits:
            return Plan(self._coin(log_values, protocol), exp_finite(log_values))
        allowed = state.action_mask[:, : log_values.shape[1]]
        of_arms, of_declining = np.hsplit(
            np.where(allowed, log_values, np.inf), [len(protocol.arms)]
        )
        declined = of_declining < across_arms(np.minimum, of_arms) - TIE
        chances = with_declining(self._coin(of_arms, protocol), declined)
        return Plan(chances, np.where(allowed, exp_finite(log_values), np.inf))

    def _coin(self, log_values: Floats, protocol: TrialProtocol) -> Floats:
        if self.coin == "paper":
            return normalised(np.exp(across_arms(np.minimum, log_values) - log_values))
        if self.coin != "greedy":
            return favour(log_values, float(self.coin), even_shares(protocol))
        chances = np.empty(log_values.shape)
        _favour(np.ascontiguousarray(log_values), 0.0, _EVEN, chances)
        return chances


def with_declining(chances: Floats, declined: Bools) -> Floats:
    """[B, options] the arms' `chances`, except where `declined` [B, 1]. That may be [B, 0]."""
    return np.column_stack([chances * ~declined.any(axis=1, keepdims=True), declined])


def smallest(values: Floats) -> Bools:
    """[B, arms] the arms that tie for the least value."""
    return values <= across_arms(np.minimum, values) + TIE


def normalised(weights: Floats) -> Floats:
    """[B, arms] probabilities in proportion to the weights, of which one at least is positive."""
    return weights / across_arms(np.add, weights)


def shares(ratio: Ratio, protocol: TrialProtocol) -> Floats:
    """[arms] the target share of each arm: by a rule's own `ratio`, or else by the scenario's."""
    arms = len(protocol.arms)
    if ratio is None:
        return protocol.shares
    if not isinstance(ratio, Sequence) or len(ratio) != arms:
        raise ValueError(f"ratio must list {arms} numbers, one for each arm, not {ratio!r}")
    parts = np.array([checks.number("ratio", part, 0, strict=True) for part in ratio])
    target: Floats = np.divide(parts, parts.sum())
    return target


def ratio_of(planner: Planner, protocol: TrialProtocol) -> list[float] | None:
    """The ratio that a rule aims at: its own, or else any that the scenario plans.

    A `ModelPlanner` aims at none. A rule that holds another `planner` aims as that one does.
    """
    if isinstance(inner := getattr(planner, "planner", None), Planner):
        return ratio_of(inner, protocol)
    own = getattr(planner, "ratio", None)
    if isinstance(own, list | tuple) and len(own) == len(protocol.arms):
        return list(map(float, own))
    follows = not isinstance(planner, ModelPlanner)
    return list(protocol.ratio) if protocol.ratio and follows else None


def even_shares(protocol: TrialProtocol) -> Floats:
    """[arms] equal shares, whatever the scenario's ratio."""
    return np.full(len(protocol.arms), 1 / len(protocol.arms))


def ratio_text(ratio: Ratio, protocol: TrialProtocol) -> str:
    """The ratio that `shares` follows, written as in "1:2"."""
    return ":".join(f"{part:g}" for part in ratio or protocol.ratio or [1] * len(protocol.arms))


def whole_parts(ratio: Ratio, protocol: TrialProtocol) -> Ints:
    """[arms] the ratio in its lowest whole numbers."""
    places = np.outer(np.arange(1, 201), shares(ratio, protocol))
    whole = np.all(np.abs(places - np.maximum(np.rint(places), 1)) < 1e-9, axis=1)
    if not whole.any():
        raise ValueError(
            f"ratio {ratio_text(ratio, protocol)} must be whole numbers that sum to at most 200"
        )
    parts: Ints = np.rint(places[whole.argmax()]).astype(np.int64)
    return parts


def check_favour(field: str, probability: float, target: Floats) -> None:
    """Refuse a probability so low that the preferred arm would be the less likely one."""
    if checks.number(field, probability, 0, 1) < target.min() - 1e-12:
        raise ValueError(
            f"{field} is the chance of the better arm, so {probability} would favour a worse one; "
            f"give from {target.min():.3g} (no bias) to 1"
        )


def favour(values: Floats, probability: float, target: Floats) -> Floats:
    """The biased coin, for any target shares (Han, Enas and McEntegart, 2009).

    The preferred arm is one of those with the least value, in proportion to the target. With the
    smallest share it gets `probability`; every other arm keeps the same fraction of its own share.
    """
    kept = min((1 - probability) / (1 - min(target.tolist())), 1.0)
    chances = np.empty(values.shape)
    _favour(np.ascontiguousarray(values, np.float64), kept, target, chances)
    return chances


@kernel
def _favour(values: Floats, kept: float, target: Floats, chances: Floats) -> None:
    """Every arm keeps the fraction `kept` of its share, and the best arms divide the remainder."""
    for trial in range(len(values)):
        least, total = values[trial, 0], 0.0
        for arm in range(values.shape[1]):
            least = np.minimum(least, values[trial, arm])
        for arm in range(values.shape[1]):
            chances[trial, arm] = target[arm] * (values[trial, arm] <= least + TIE)
            total += chances[trial, arm]
        for arm in range(values.shape[1]):
            chances[trial, arm] = kept * target[arm] + (1 - kept) * (chances[trial, arm] / total)
