"""Finds the trial behind a Gymnasium environment, or behind the ID that makes one."""

from typing import Any

import gymnasium

_ENTRY_POINT = "seqdesign_env.env:SequentialTrialEnv"
_DEFAULTS = {"scenario": "paper-static", "observation": "history", "action": "arm"} | {
    "reward": "psi",
    "dense": False,
    "failure_price": 0.0,
    "failures": "all",
    "guess_price": 0.0,
}
_ATTRIBUTES = ("scenario", "observation_kind", "action_kind", "reward_settings")


def environment_settings(source: object) -> dict[str, Any] | None:
    """A trial environment's `scenario`, `observation` and `action`, and its reward's arguments.

    Args:
        source: An environment, single or vector, inside any wrappers; or a registered ID such as
            "seqdesign/Balance-v0", from which "seqdesign/" may be left out.

    Returns:
        The arguments by name, or None if `source` is neither of those.
    """
    if isinstance(source, str):
        name = source.removeprefix("seqdesign_env:")
        arguments = registered().get(name) or registered().get(f"seqdesign/{name}")
        return arguments and {key: arguments[key] for key in _DEFAULTS}
    inner: Any = getattr(source, "unwrapped", source)
    try:
        if hasattr(inner, "action_kind"):
            *form, reward = (getattr(inner, name) for name in _ATTRIBUTES)
        else:  # A vector of single environments, perhaps in other processes
            *form, reward = (inner.get_attr(name)[0] for name in _ATTRIBUTES)
    except AttributeError:
        return None
    return {**dict(zip(_DEFAULTS, form, strict=False)), **reward}


def registered() -> dict[str, dict[str, Any]]:
    """The arguments of each trial environment that Gymnasium knows, by its ID."""
    specs = gymnasium.registry.items()
    return {name: _DEFAULTS | x.kwargs for name, x in specs if x.entry_point == _ENTRY_POINT}
