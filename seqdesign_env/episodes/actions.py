"""The kinds of action. Every action stands for a coin, which is a probability for each arm."""

import functools
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Array, Bools, Floats, Ints, across_arms
from seqdesign_env.compiled.jit import kernel

KINDS = ("arm", "coin", "probabilities")


@dataclass(frozen=True)
class Actions:
    """The actions of one `kind`, in a trial with these `arms`.

    With "arm", an action is an arm's index. "coin" adds a last action, which tosses a fair coin.
    With "probabilities", an action is a weight for each arm.
    """

    kind: str
    arms: tuple[str, ...]

    def __post_init__(self) -> None:
        checks.one_of("action", self.kind, KINDS)

    @functools.cached_property
    def count(self) -> int:
        """The number of discrete actions, or of weights."""
        return len(self.arms) + (self.kind == "coin")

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
        names = [*map(repr, self.arms), "a fair coin"][: self.count]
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
        checked = given.astype(np.float64 if weights else np.int64)
        sound = (checked >= 0) & (checked < (np.inf if weights else self.count))
        if not sound.all():
            faulty = ~sound.reshape(size, -1).all(axis=1) & ~ignored
            if faulty.any():
                index = faulty.argmax()
                self.checked(given[index].tolist(), f" for environment {index}")
            checked[ignored] = 0
        return checked

    def coins(self, actions: Array) -> Floats:
        """[B, arms] the probabilities that checked actions stand for. Zero weights toss fairly."""
        arms = len(self.arms)
        if self.kind != "probabilities":
            coins: Floats = np.vstack([np.eye(arms), np.full(arms, 1 / arms)])[actions]
            return coins
        largest = across_arms(np.maximum, actions)
        weights = np.divide(actions, largest, out=np.ones_like(actions), where=largest > 0)
        return np.divide(weights, across_arms(np.add, weights))

    def for_coins(self, coins: Floats, uniforms: Floats) -> Array:
        """Draw an action for each trial, so that the arms have the probabilities `coins` [B, arms].

        Each draw uses one of the `uniforms`. It takes the fair coin as often as the probabilities
        allow, which makes the expected guess price as low as it can be.
        """
        if self.kind == "probabilities":
            return coins.astype(np.float32)
        if self.kind == "arm":
            return toss(coins, uniforms)
        least = across_arms(np.minimum, coins)
        return toss(np.column_stack([coins - least, least * len(self.arms)]), uniforms)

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
                "one for each arm"
            )
        return weights


def toss(probabilities: Floats, uniforms: Floats) -> Ints:
    """[B] an arm for each trial, drawn from its probabilities [B, arms] with its uniform."""
    actions = np.empty(len(uniforms), np.int64)
    _toss(np.ascontiguousarray(probabilities, np.float64), np.ascontiguousarray(uniforms), actions)
    return actions


@kernel
def _toss(probabilities: Floats, uniforms: Floats, actions: Ints) -> None:
    for trial in range(len(actions)):
        actions[trial], edge = 0, 0.0
        for arm in range(probabilities.shape[1] - 1):
            edge += probabilities[trial, arm]
            actions[trial] += uniforms[trial] >= edge
