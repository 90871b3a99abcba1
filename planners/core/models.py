"""How to read Stable-Baselines3's models: their normalisers, memory and action distributions."""

import copy
import inspect
from typing import Any

import gymnasium
import numpy as np
from scipy.special import ndtri

from seqdesign_env.common.arrays import Array, Bools, Floats
from seqdesign_env.common.warn import warn
from seqdesign_env.scenario.laws import layout_streams, stratified

_DRAWS = 64  # The number of evenly spread draws that stand for a Gaussian policy
_TRAINING_ONLY = ("env", "rollout_buffer", "replay_buffer", "_logger", "_vec_normalize_env")


def as_array(answer: Any) -> Array:
    """A model's answer as a NumPy array, even if it is a tensor."""
    return np.asarray(answer.detach().cpu() if hasattr(answer, "detach") else answer)


def normaliser_of(model: Any) -> Any:
    """The model's own `VecNormalize`; False if it needs none; or None if that cannot be known.

    Saving a model drops its normaliser and its wrappers. So the scale is known only for a model
    that still holds the environment in which it learned.
    """
    if not hasattr(model, "get_vec_normalize_env"):
        return None if hasattr(model, "obs_to_tensor") else False  # The first is a bare policy.
    if (own := model.get_vec_normalize_env()) is not None:
        return own
    known = model.get_env() is not None and not _learned_elsewhere(model)
    return False if known and not _has_gymnasium_normaliser(model) else None


def _learned_elsewhere(model: Any) -> bool:
    """Whether it was trained, but not in the environment that it now holds."""
    # Learning leaves a logger, which is not saved, and an observation, which `set_env` clears.
    if hasattr(model, "logger") and getattr(model, "_last_obs", None) is not None:
        return False
    # `set_parameters` counts no steps, but it brings the state of the optimisers.
    optimisers = (getattr(part, "optimizer", None) for part in model.policy.modules())
    return bool(model.num_timesteps) or any(x is not None and x.state for x in optimisers)


def has_new_normaliser(model: Any) -> bool:
    """Whether its `VecNormalize` has seen too few observations to be the one that trained it."""
    own = model.get_vec_normalize_env() if hasattr(model, "get_vec_normalize_env") else None
    if own is None or not _learned_elsewhere(model):
        return False
    statistics = vars(own).get("obs_rms", {})
    parts = statistics.values() if isinstance(statistics, dict) else [statistics]
    return bool(min((x.count for x in parts), default=0) < max(model.num_timesteps / 2, 1))


def check_scale(model: Any) -> None:
    """Warn if a model that was given no normaliser may be about to play on the wrong scale."""
    if _has_gymnasium_normaliser(model):
        warn(
            "the model was trained through NormalizeObservation, which is not applied here; train "
            "with VecNormalize, or give a function that normalises and then predicts"
        )
    elif has_new_normaliser(model):
        warn(
            "the model's VecNormalize has seen too few observations to be the one that it was "
            "trained through, so it may play on the wrong scale. Give the saved one, as in "
            "Agent(model, normaliser=VecNormalize.load(path, envs)); or, if its observations were "
            "not normalised, Agent(model, normaliser=False)"
        )
    elif normaliser_of(model) is None:
        warn(
            "a loaded model or a bare policy does not show whether it was trained through "
            "VecNormalize or NormalizeObservation. If its observations were normalised, give "
            "Agent(model, normaliser=VecNormalize.load(path, envs)), or any object with "
            "normalize_obs. If not, give Agent(model, normaliser=False)"
        )


def _has_gymnasium_normaliser(model: Any) -> bool:
    """Gymnasium's wrapper keeps its statistics in each environment, out of our reach."""
    try:
        return any(model.get_env().env_is_wrapped(gymnasium.wrappers.NormalizeObservation))
    except Exception:  # It has no environment, or that is closed.
        return False


class Detached:
    """A `VecNormalize` without its environments. Unlike that, it survives repeated copying."""

    def __init__(self, normaliser: Any) -> None:
        self._kind = type(normaliser)
        left_out = ("venv", "class_attributes")
        self._state = {key: x for key, x in vars(normaliser).items() if key not in left_out}

    def normalize_obs(self, observations: Any) -> Any:
        """What the original makes of these observations."""
        normaliser = object.__new__(self._kind)
        vars(normaliser).update(self._state)
        return normaliser.normalize_obs(observations)


def portable(model: Any) -> Any:
    """The model without what only training needs, such as processes, which cannot be pickled."""
    if not hasattr(model, "get_vec_normalize_env"):
        return model
    light = copy.copy(model)
    vars(light).update(dict.fromkeys(_TRAINING_ONLY))
    if has_new_normaliser(model):  # The copy plays as the model does, and gets the same warning.
        own = model.get_vec_normalize_env()
        light._vec_normalize_env = own if isinstance(own, Detached) else Detached(own)
    return light


def takes_memory(model: Any) -> bool:
    """Whether its `predict` accepts `state` and `episode_start`."""
    parameters = inspect.signature(model.predict).parameters
    open_ended = any(x.kind == x.VAR_KEYWORD for x in parameters.values())
    return open_ended or {"state", "episode_start"} <= parameters.keys()


def takes_masks(model: Any) -> bool:
    """Whether it has a `predict` with the argument `action_masks`, as `MaskablePPO` has."""
    return (
        hasattr(model, "predict") and "action_masks" in inspect.signature(model.predict).parameters
    )


def check_masks(model: Any, limited: bool) -> None:
    """Warn if a model may have been trained with masks that a trial's limits do not give."""
    if not takes_masks(model):
        return
    try:
        from sb3_contrib.common.wrappers import ActionMasker

        wrapped = any(model.get_env().env_is_wrapped(ActionMasker))
    except Exception:  # It is not that library's, it has no environment, or that is closed.
        wrapped = False
    if wrapped or not limited:
        warn(
            "the model takes action masks, and is given only those of the trial's limits"
            f"{'' if limited else ', of which there are none'}. If it was trained with masks of "
            "your own, give Agent(model, mask=function). If not, give Agent(model, mask=False)"
        )


def predict(model: Any, observation: Any, keywords: dict[str, Any]) -> tuple[Array, Any]:
    """The deterministic answer, and the next recurrent state."""
    answer = model.predict(observation, deterministic=True, **keywords)
    paired = isinstance(answer, tuple) or (isinstance(answer, list) and answer[-1] is None)
    return (as_array(answer[0]), answer[-1]) if paired else (as_array(answer), None)


def is_stochastic(model: Any) -> bool:
    """Whether its policy has an action distribution, as PPO's and SAC's do, and DQN's does not."""
    policy = getattr(model, "policy", None)
    actor = getattr(policy, "actor", None)
    return hasattr(policy, "get_distribution") or hasattr(actor, "get_action_dist_params")


def distribution(
    model: Any, observations: Any, state: Any, starts: Array, masks: Bools | None
) -> tuple[Floats, Any]:
    """A stochastic policy's action distribution, and its next recurrent state.

    A discrete policy gives [B, actions] probabilities. A Gaussian one gives [B, draws, weights].
    """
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
        elif hasattr(policy, "get_distribution"):
            law = policy.get_distribution(inputs, *([] if masks is None else [masks]))
        else:
            centre, log_deviation, extra = policy.actor.get_action_dist_params(inputs)
            law = policy.actor.action_dist.proba_distribution(centre, log_deviation, **extra)
        law = law.distribution
        if hasattr(law, "probs"):
            return as_array(law.probs).astype(np.float64), state
        mean, deviation = (as_array(x).astype(np.float64)[:, None] for x in (law.mean, law.stddev))
    draws = mean + deviation * ndtri(stratified(layout_streams(), _DRAWS, mean.shape[2]))
    space = model.action_space
    if getattr(policy, "squash_output", False):
        return space.low + (np.tanh(draws) + 1) / 2 * (space.high - space.low), state
    return np.clip(draws, space.low, space.high), state
