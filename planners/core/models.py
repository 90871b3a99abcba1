"""What is known of the RL libraries' models: their wrappers, memory and action distributions."""

import copy
import inspect
import warnings
from typing import Any

import gymnasium
import numpy as np
from scipy.special import ndtri

from seqdesign_env.common.arrays import Array, Floats
from seqdesign_env.scenario.laws import layout_streams, stratified

_DRAWS = 64  # That stand for a Gaussian policy
_TRAINING_ONLY = ("env", "rollout_buffer", "replay_buffer", "_logger")


def as_array(answer: Any) -> Array:
    """A model's answer, which may be a tensor."""
    return np.asarray(answer.detach().cpu() if hasattr(answer, "detach") else answer)


def normaliser_of(model: Any) -> Any:
    """The `VecNormalize` that a Stable-Baselines3 model was trained through, or None."""
    if not hasattr(model, "get_vec_normalize_env"):
        return None
    normaliser = model.get_vec_normalize_env()
    raw, seen = model._last_original_obs, model._last_obs
    if normaliser is None and raw is not None and not _equal(raw, seen):
        raise ValueError(
            "the model was trained on normalised observations, but was loaded without them; give "
            "Agent(model, normaliser=VecNormalize.load(path, envs))"
        )
    return normaliser


def warn_of_lost_wrappers(model: Any) -> None:
    """Gymnasium's normalising wrapper keeps its statistics in each environment, out of reach."""
    try:
        wrapped = any(model.get_env().env_is_wrapped(gymnasium.wrappers.NormalizeObservation))
    except Exception:  # It has no environment, or that is closed.
        return
    if wrapped:
        warnings.warn(
            "the model was trained through NormalizeObservation, which is not applied here; train "
            "with VecNormalize, or give a function that normalises and then predicts",
            stacklevel=2,
        )


def portable(model: Any) -> Any:
    """The model without what only training needs, such as processes, which cannot be pickled."""
    if not hasattr(model, "get_vec_normalize_env"):
        return model
    light = copy.copy(model)
    vars(light).update(dict.fromkeys(_TRAINING_ONLY))
    return light


def takes_memory(model: Any) -> bool:
    """Whether its `predict` accepts `state` and `episode_start`."""
    parameters = inspect.signature(model.predict).parameters
    open_ended = any(x.kind == x.VAR_KEYWORD for x in parameters.values())
    return open_ended or {"state", "episode_start"} <= parameters.keys()


def predict(model: Any, observation: Any, memory: dict[str, Any] | None) -> tuple[Array, Any]:
    """The deterministic answer, and the next recurrent state."""
    answer = model.predict(observation, deterministic=True, **(memory or {}))
    paired = isinstance(answer, tuple) or (isinstance(answer, list) and answer[-1] is None)
    return (as_array(answer[0]), answer[-1]) if paired else (as_array(answer), None)


def distribution(model: Any, observations: Any, state: Any, starts: Array) -> tuple[Floats, Any]:
    """[B, actions] a discrete policy's probabilities, or [B, draws, weights] a Gaussian's draws."""
    import torch

    policy = model.policy
    policy.set_training_mode(False)
    with torch.no_grad():
        inputs = policy.obs_to_tensor(observations)[0]
        if hasattr(policy, "lstm_hidden_state_shape"):
            layers, _, width = policy.lstm_hidden_state_shape
            state = state or (torch.zeros(layers, len(starts), width, device=policy.device),) * 2
            begun = torch.tensor(starts, dtype=torch.float32, device=policy.device)
            law, state = policy.get_distribution(inputs, state, begun)
        else:
            law = policy.get_distribution(inputs)
        law = law.distribution
        if hasattr(law, "probs"):
            return as_array(law.probs).astype(np.float64), state
        mean, deviation = (as_array(x).astype(np.float64)[:, None] for x in (law.mean, law.stddev))
    draws = mean + deviation * ndtri(stratified(layout_streams(), _DRAWS, mean.shape[2]))
    space = model.action_space
    if getattr(policy, "squash_output", False):
        return space.low + (np.tanh(draws) + 1) / 2 * (space.high - space.low), state
    return np.clip(draws, space.low, space.high), state


def _equal(one: Any, other: Any) -> bool:
    if isinstance(one, dict):
        return all(np.array_equal(one[key], other[key]) for key in one)
    return bool(np.array_equal(one, other))
