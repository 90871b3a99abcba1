"""A policy's link to its environment, through which it plays whatever the observation is.

A planner needs the trial's whole history, and most observations hold less than that. So a policy
that is given such an observation asks its environment for the history. It first checks that the
observation is the one which that environment returned last. Without the check, an old observation,
or one from another environment, would silently get the arm of a different subject.
"""

import copy
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces, wrappers

from seqdesign_env.common.arrays import Array
from seqdesign_env.common.warn import warn
from seqdesign_env.episodes.observations import FORMS
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.replay import refuse_step_result

_OF_MAKE = (wrappers.OrderEnforcing, wrappers.PassiveEnvChecker, wrappers.TimeLimit)
"""The wrappers that `gymnasium.make` adds. None of them changes an observation."""

_TRANSFORMS = ("observation", "observations", "normalize_obs")
"""The method that changes an observation: in a wrapper, a vector wrapper, and `VecNormalize`."""


class Binding:
    """An environment, single or vector and inside any wrappers, as a policy sees it.

    Attributes:
        protocol: The protocol of its trials.
        action_kind: Its `action` argument.
        is_vector: Whether it steps several trials at once.
        autoresets: Whether `Autoreset` wraps it, so that a finished trial takes one more action.
    """

    def __init__(self, env: Any) -> None:
        self._env, self._inner = env, env.unwrapped
        self.is_vector = hasattr(self._inner, "num_envs")
        self.protocol: TrialProtocol = self._setting("protocol")
        self.action_kind: str = self._setting("action_kind")
        kind = self._setting("observation_kind")
        self._space = getattr(env, "single_observation_space", None) or env.observation_space
        own_space = FORMS[kind].space(self.protocol)
        self._altered = self._space != own_space or self._has_observation_wrapper()
        *outer, innermost = _layers(env)
        self.autoresets = any(isinstance(x, wrappers.Autoreset) for x in outer)
        plain = hasattr(innermost, "history") and all(isinstance(x, _OF_MAKE) for x in outer)
        self._shows_history = kind == "history" and not self._altered
        self._latest = None if plain or self._shows_history else _Latest.of(env)

    @property
    def is_needed(self) -> bool:
        """False if the environment returns one trial's history, which a policy can read alone."""
        return self.is_vector or self.autoresets or not self._shows_history

    @property
    def weight_limits(self) -> tuple[Array, Array] | None:
        """The limits to which a wrapper, such as `RescaleAction`, has moved weights of 0 and 1."""
        space = getattr(self._env, "single_action_space", None) or self._env.action_space
        moved = isinstance(space, spaces.Box) and (space.low.any() or np.any(space.high != 1))
        return (space.low, space.high) if moved and space.is_bounded() else None

    def history_for(self, observation: Any) -> Any:
        """The history behind an observation. A history is returned as it is.

        Raises:
            ValueError: If the observation is neither a history nor the environment's latest.
        """
        if self._shows_history or (_is_history(observation) and not self._mimics_history()):
            return observation
        latest = self._latest
        if latest and _same(observation, latest.observation):
            history = self._ask("history")
            if latest.is_current(history["subject"]):
                return _batched_like(history, observation, latest.observation)
        history, own = self._ask("history"), self._ask("last_observation")
        unseen = latest is not None and latest.observation is None and self._altered
        for returned in (own, history, self._through_wrappers(own) if unseen else None):
            if _same(observation, returned):
                return _batched_like(history, observation, returned)
        refuse_step_result(observation)
        if unseen:
            warn(
                "the planner was bound after the last step, and cannot confirm through the "
                "wrappers that this is the latest observation. The decision is for the subject who "
                "is waiting now. Call bind(env) before env.reset() to avoid this"
            )
            return history
        raise ValueError(
            "this is not the observation that the policy's environment returned last, and it does "
            "not hold a whole trial, so the policy cannot decide for it. Give the latest "
            "observation as it was returned, and bind the planner to the environment that you "
            "step, outside all its wrappers. To decide for an earlier subject, keep "
            "env.unwrapped.history() and give that"
        )

    def _through_wrappers(self, observation: Any) -> Any:
        """What the wrappers would make of an observation now, if that can be found; or else None.

        It serves until the first `reset` or `step` after binding. It works on copies of the
        wrappers, so that their running statistics are not disturbed.
        """
        shared = {id(self._inner): self._inner} if self.is_vector else {}  # It may hold processes.
        try:
            for layer in reversed(list(_layers(self._env))):
                for name in filter(functools.partial(hasattr, type(layer)), _TRANSFORMS):
                    twin = copy.deepcopy(layer, dict(shared))
                    twin.update_running_mean = False
                    observation = getattr(twin, name)(observation)
        except Exception:  # A user's wrapper that cannot be copied, or run out of turn
            return None
        return observation

    def _mimics_history(self) -> bool:
        """Whether a wrapper may return what looks like a history, with other numbers in it."""
        if not (self._altered and _is_history(getattr(self._space, "spaces", None))):
            return False
        shown = self._latest and self._latest.observation
        if not shown:
            return True
        history = self._ask("history")
        return not _same({key: shown[key] for key in history if key in shown}, history)

    def _has_observation_wrapper(self) -> bool:
        if any(hasattr(type(x), name) for x in _layers(self._env) for name in _TRANSFORMS):
            return True
        native = hasattr(self._inner, "history")
        return not native and any(self._call_each("has_wrapper_attr", "observation"))

    def _setting(self, name: str) -> Any:
        inner = self._inner
        return getattr(inner, name) if hasattr(inner, "history") else inner.get_attr(name)[0]

    def _ask(self, method: str) -> Any:
        """The result of a method of the trial environment; for a vector, of all its trials."""
        if hasattr(self._inner, "history"):
            return getattr(self._inner, method)()
        each = self._call_each(method)
        if isinstance(each[0], Mapping):
            return {key: np.stack([x[key] for x in each]) for key in each[0]}
        return np.stack(each)

    def _call_each(self, method: str, *arguments: Any) -> Any:
        """Call a method of each single environment in Gymnasium's or Stable-Baselines3's vector."""
        inner = self._inner
        call = inner.env_method if hasattr(inner, "env_method") else inner.call
        return call(method, *arguments)


class _Latest:
    """The observation that a wrapped environment returned last.

    A wrapper may add noise or keep running statistics, so its result cannot be worked out again.
    It is noted as it passes instead, by a `_Tap` on the outermost wrapper's `reset` and `step`.
    """

    def __init__(self) -> None:
        self.note(None)

    @staticmethod
    def of(env: Any) -> "_Latest":
        """The environment's record, which all the policies that are bound to it share."""
        if isinstance(tap := vars(env).get("reset"), _Tap):
            return tap.latest
        latest = _Latest()
        for name in ("reset", "step_wait" if hasattr(type(env), "step_wait") else "step"):
            setattr(env, name, _Tap(getattr(env, name), latest))
        return latest

    def note(self, observation: Any) -> None:
        self.observation = observation
        self._subjects: Any = None

    def is_current(self, subjects: Any) -> bool:
        """False if the trials have moved on to other `subjects` without passing the wrappers."""
        if self._subjects is None:
            self._subjects = subjects
        return np.array_equal(self._subjects, subjects)


class _Tap:
    """An environment's method, which also notes the observation that it returns."""

    def __init__(self, method: Any, latest: _Latest) -> None:
        self.method, self.latest = method, latest

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        result = self.method(*arguments, **keywords)
        with_info = isinstance(result, tuple)  # Stable-Baselines3's reset gives no info.
        self.latest.note(copy.copy(result[0] if with_info else result))
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle of the environment gets the plain method back."""
        return functools.partial, (self.method,)


def _layers(env: Any) -> Iterator[Any]:
    """The wrappers from the outside in, and then the environment."""
    while env is not None:
        yield env
        wraps = isinstance(env, gymnasium.Wrapper | gymnasium.vector.VectorWrapper)
        env = env.env if wraps else vars(env).get("venv")


def _is_history(observation: Any) -> bool:
    return isinstance(observation, Mapping) and {"status", "treatments"} <= observation.keys()


def _leaves(observation: Any) -> list[Array]:
    """The arrays in an observation. A wrapper may have nested them, or made tensors of them."""
    if isinstance(observation, Mapping):
        return [leaf for key in sorted(observation) for leaf in _leaves(observation[key])]
    if isinstance(observation, tuple):
        return [leaf for part in observation for leaf in _leaves(part)]
    return [np.asarray(observation.cpu() if hasattr(observation, "cpu") else observation)]


def _same(one: Any, other: Any) -> bool:
    """Whether two observations hold the same numbers, whatever their shapes."""
    if one is other:
        return one is not None
    ours, theirs = _leaves(one), _leaves(other)
    return len(ours) == len(theirs) and all(
        np.array_equal(a.ravel(), b.ravel()) for a, b in zip(ours, theirs, strict=True)
    )


def _batched_like(history: Mapping[str, Any], given: Any, returned: Any) -> Mapping[str, Any]:
    """The history, as a batch of one if a library has made that of the observation `returned`."""
    if np.ndim(history["subject"]) or _leaves(given)[0].ndim <= _leaves(returned)[0].ndim:
        return history
    return {key: np.asarray(value)[None] for key, value in history.items()}
