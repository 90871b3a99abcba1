"""How to read Stable-Baselines3's models: their normalisers, memory and action distributions."""

import copy
import inspect
import warnings
from fractions import Fraction
from typing import Any

import gymnasium
import numpy as np
from scipy.special import ndtri

from seqdesign_env.common.arrays import Array, Bools, Floats
from seqdesign_env.scenario.laws import layout_streams, stratified

_DRAWS = 64  # The number of evenly spread draws that stand for a Gaussian policy
_USUAL_SIZES = 500  # A model that was trained on another scenario is looked for up to this n
_TRAINING_ONLY = ("env", "rollout_buffer", "replay_buffer", "_logger")


def as_array(answer: Any) -> Array:
    """A model's answer as a NumPy array, even if it is a tensor."""
    return np.asarray(answer.detach().cpu() if hasattr(answer, "detach") else answer)


def normaliser_of(model: Any) -> Any:
    """The `VecNormalize` that a Stable-Baselines3 model is attached to, or None."""
    return model.get_vec_normalize_env() if hasattr(model, "get_vec_normalize_env") else None


def check_scale(model: Any, subjects: int) -> None:
    """Refuse a model that has lost its normaliser, and warn where that cannot be checked.

    Saving a model drops its normaliser, and it would then silently play on the wrong scale. The
    only trace is the last observation that it saw, beside a raw one. A bare policy has neither, and
    a model forgets the first when it is given another environment.

    Args:
        model: The model of an agent that was given no normaliser.
        subjects: The planned size of the trial that it is about to play.
    """
    if _has_gymnasium_normaliser(model):
        warnings.warn(
            "the model was trained through NormalizeObservation, which is not applied here; train "
            "with VecNormalize, or give a function that normalises and then predicts",
            stacklevel=2,
        )
    if normaliser_of(model) is not None:
        return
    raw, seen = getattr(model, "_last_original_obs", None), getattr(model, "_last_obs", None)
    remedy = "give Agent(model, normaliser=VecNormalize.load(path, envs))"
    is_bare_policy = hasattr(model, "obs_to_tensor")
    if is_bare_policy or (raw is not None and seen is None):
        which = "a bare policy" if is_bare_policy else "a model that was loaded into an environment"
        warnings.warn(
            f"{which} does not show whether it was trained through VecNormalize. If that "
            f"normalised its observations, {remedy}. If not, give Agent(model, normaliser=False)",
            stacklevel=2,
        )
    elif raw is not None and _was_normalised(raw, seen, subjects):
        raise ValueError(
            "the model was trained on normalised observations, but was loaded without them; "
            + remedy
        )


def _has_gymnasium_normaliser(model: Any) -> bool:
    """Gymnasium's wrapper keeps its statistics in each environment, out of our reach."""
    try:
        return any(model.get_env().env_is_wrapped(gymnasium.wrappers.NormalizeObservation))
    except Exception:  # It has no environment, or that is closed.
        return False


def _was_normalised(raw: Any, seen: Any, subjects: int) -> bool:
    """Whether `seen` went through `VecNormalize`, judging by a `raw` observation of the same form.

    The two come from different steps, so their values cannot be compared. But `VecNormalize` turns
    a history's numbers into float32. The other forms are float32 already, and their first entry is
    the progress i/n, which is no longer a simple fraction once it is normalised.
    """
    if isinstance(raw, dict):
        return any(raw[key].dtype != seen[key].dtype for key in raw)
    return bool(raw.dtype != seen.dtype) or (
        _starts_with_progress(raw, subjects) and not _starts_with_progress(seen, subjects)
    )


def _starts_with_progress(observations: Array, subjects: int) -> bool:
    for value in np.unique(observations.reshape(len(observations), -1)[:, 0]).tolist():
        nearest = (
            round(value * subjects) / subjects,
            Fraction(value).limit_denominator(_USUAL_SIZES),
        )
        if not (0 <= value <= 1 and value in np.array(nearest, np.float32)):
            return False
    return True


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
        warnings.warn(
            "the model takes action masks, and is given only those of the trial's limits"
            f"{'' if limited else ', of which there are none'}. If it was trained with masks of "
            "your own, give Agent(model, mask=function). If not, give Agent(model, mask=False)",
            stacklevel=2,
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
