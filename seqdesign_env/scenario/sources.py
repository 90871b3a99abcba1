"""Finds the trial behind a Gymnasium environment, or behind the ID that makes one."""

from typing import Any

import gymnasium

_ENTRY_POINT = "seqdesign_env.env:SequentialTrialEnv"
_DEFAULTS = {"scenario": "paper-static", "observation": "history", "action": "arm"}
_ATTRIBUTES = {"scenario": "scenario", "observation": "observation_kind", "action": "action_kind"}


def environment_settings(source: object) -> dict[str, Any] | None:
    """The `scenario`, `observation` and `action` arguments of a trial environment.

    Args:
        source: An environment, single or vector, inside any wrappers; or a registered ID such as
            "seqdesign/Balance-v0", from which "seqdesign/" may be left out.

    Returns:
        The three arguments by name, or None if `source` is neither of those.
    """
    if isinstance(source, str):
        name = source.removeprefix("seqdesign_env:")
        arguments = registered().get(name) or registered().get(f"seqdesign/{name}")
        return arguments and {key: arguments[key] for key in _DEFAULTS}
    inner: Any = getattr(source, "unwrapped", source)
    if hasattr(inner, "action_kind") and hasattr(inner, "scenario"):
        return {key: getattr(inner, name) for key, name in _ATTRIBUTES.items()}
    if hasattr(inner, "get_attr"):  # A vector of single environments, perhaps in other processes
        try:
            return {key: inner.get_attr(name)[0] for key, name in _ATTRIBUTES.items()}
        except AttributeError:
            return None
    return None


def registered() -> dict[str, dict[str, Any]]:
    """The arguments of each trial environment that Gymnasium knows, by its ID."""
    specs = gymnasium.registry.items()
    return {name: _DEFAULTS | x.kwargs for name, x in specs if x.entry_point == _ENTRY_POINT}
