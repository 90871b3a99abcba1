"""The kinds of action. Every action stands for a coin, which is a probability for each arm."""

import functools
import itertools
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Array, Bools, Floats, across_arms
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.tossing import toss

KINDS = ("arm", "coin", "subset", "probabilities")
_MOST_FOR_SUBSETS = 10  # Arms, which then make 1,023 actions


@dataclass(frozen=True)
class Actions:
    """The actions of one `kind`, in a trial with these `arms`.

    With "arm", an action is an arm's index. "coin" adds a last action, which tosses a fair coin.
    "subset" has those actions, and after them a fair toss within each pair of arms, then within
    each three, and so on. With "probabilities", an action is a weight for each arm.

    If the trial `screens`, every kind has one more action or weight at its end, which declines the
    person. A coin then has a last column for that too.
    """

    kind: str
    arms: tuple[str, ...]
    screens: bool = False

    @staticmethod
    def of(kind: str, protocol: TrialProtocol) -> "Actions":
        """The actions of this kind in a protocol's trials."""
        return Actions(kind, protocol.arms, protocol.screens)

    def __post_init__(self) -> None:
        checks.one_of("action", self.kind, KINDS)
        if self.kind == "subset" and len(self.arms) > _MOST_FOR_SUBSETS:
            raise ValueError(
                f'action="subset" takes at most {_MOST_FOR_SUBSETS} arms; use "probabilities"'
            )

    @functools.cached_property
    def subsets(self) -> list[tuple[int, ...]]:
        """For each discrete action, the options among which it tosses a fair coin."""
        arms = len(self.arms)
        sizes = {"coin": [1, arms], "subset": [1, arms, *range(2, arms)]}.get(self.kind, [1])
        parts = [part for size in sizes for part in itertools.combinations(range(arms), size)]
        return parts + [(arms,)] * self.screens

    @functools.cached_property
    def count(self) -> int:
        """The number of discrete actions, or of weights."""
        return len(self.subsets)

    @functools.cached_property
    def _coins(self) -> Floats:
        """[actions, options] the probabilities that each discrete action stands for."""
        options = range(len(self.arms) + self.screens)
        return np.array([[(x in part) / len(part) for x in options] for part in self.subsets])

    def mask(self, allowed: Bools) -> Bools:
        """[B, actions] the actions that can lead to one of the `allowed` [B, options]."""
        return allowed @ self._coins.T > 0

    def surely(self, option: int) -> int:
        """The discrete action that takes this option."""
        return option if option < len(self.arms) else self.count - 1

    def space(self) -> spaces.Space[Any]:
        if self.kind == "probabilities":
            return spaces.Box(0.0, 1.0, (self.count,), np.float32)
        return spaces.Discrete(self.count)

    def checked(self, action: Any, where: str = "") -> Any:
        """One action, as an int or as weights. It may come in a batch of one, as from `predict`."""
        if self.kind == "probabilities":
            return self._checked_weights(action, where)
        try:
            if 0 <= (index := operator.index(action)) < self.count:
                return index
        except TypeError:
            if getattr(action, "shape", None) == (1,) or (
                type(action) is list and len(action) == 1
            ):
                return self.checked(action[0], where)
        labels = [*map(repr, self.arms), "decline"]
        names = [" or ".join(labels[option] for option in part) for part in self.subsets[:24]]
        if self.kind != "arm" and len(self.arms) < len(names):
            names[len(self.arms)] = "a fair coin"
        choices = ", ".join(f"{k} ({name})" for k, name in enumerate(names))
        raise ValueError(
            f"action {action!r:.60}{where} is out of range; give a whole number: {choices}"
        )

    def checked_batch(self, actions: Any, ignored: Bools) -> Array:
        """One checked action for each trial. Where `ignored` is True, any number will do."""
        given, size = np.asarray(actions), len(ignored)
        weights = self.kind == "probabilities"
        shape, kinds = ((size, self.count), "fiub") if weights else ((size,), "iub")
        if given.shape == (*shape, 1):  # A column of actions, as many networks give
            given = given[..., 0]
        if given.shape != shape or given.dtype.kind not in kinds or np.ma.is_masked(actions):
            what = f"rows of {self.count} weights" if weights else "whole numbers"
            raise ValueError(
                f"actions must be {size} {what}, not {given.dtype} of shape {given.shape}"
            )
        checked = given.astype(np.float64 if weights else np.int64, order="C")
        sound = (checked >= 0) & (checked < (np.inf if weights else self.count))
        if not sound.all():
            faulty = ~sound.reshape(size, -1).all(axis=1) & ~ignored
            if faulty.any():
                index = faulty.argmax()
                self.checked(given[index].tolist(), f" for environment {index}")
            checked[ignored] = 0
        return checked

    def coins(self, actions: Array) -> Floats:
        """[B, options] the coins that checked actions stand for. Zero weights toss fairly."""
        if self.kind != "probabilities":
            coins: Floats = self._coins.take(actions, axis=0)
            return coins
        largest = across_arms(np.maximum, actions)
        weights = np.divide(actions, largest, out=np.ones_like(actions), where=largest > 0)
        weights[:, len(self.arms) :] *= largest > 0
        return np.divide(weights, across_arms(np.add, weights))

    def for_coins(self, coins: Floats, uniforms: Floats) -> Array:
        """Draw an action for each trial, so that the options have the probabilities `coins`.

        Each draw uses one of the `uniforms`. It tosses among as many arms as the probabilities
        allow, which makes the expected guess price as low as it can be. With "subset", or with
        "coin" and two arms, that equals the price of the probabilities themselves.
        """
        if self.kind == "probabilities":
            return coins.astype(np.float32)
        if self.kind == "arm":
            return toss(coins, uniforms)
        coins, declining = np.hsplit(coins, [len(self.arms)])
        if self.kind == "subset":
            # A set's toss supplies what each of its arms has beyond every arm outside it.
            inside = self._coins[: self.count - self.screens, : len(self.arms)] > 0
            lowest = np.where(inside, coins[:, None], np.inf).min(axis=2)
            beyond = lowest - np.where(inside, 0.0, coins[:, None]).max(axis=2)
            sets = np.maximum(beyond, 0.0) * inside.sum(axis=1)
            return toss(np.column_stack([sets, declining]), uniforms)
        least = across_arms(np.minimum, coins)
        return toss(np.column_stack([coins - least, least * len(self.arms), declining]), uniforms)

    def _checked_weights(self, action: Any, where: str) -> Floats:
        try:
            weights = np.ma.filled(np.asanyarray(action, np.float64), np.nan)
        except (TypeError, ValueError):
            weights = np.empty(0)
        if weights.shape == (1, self.count):
            weights = weights[0]
        if weights.shape != (self.count,) or not np.all((weights >= 0) & (weights < np.inf)):
            fault = "holds NaN" if np.isnan(weights).any() else "is out of range"
            raise ValueError(
                f"action {action!r:.60}{where} {fault}; give {self.count} weights from 0 to 1, "
                f"one for each arm{' and one for declining' * self.screens}"
            )
        return weights
