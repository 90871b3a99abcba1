"""A trained agent, or any function of the observation, as a planner."""

import copy
import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from planners.core import models
from planners.core.play import TrialFailure
from planners.core.policy import Plan, Planner, Policy, first_unsound
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Array, Bools, Floats
from seqdesign_env.common.streams import Streams
from seqdesign_env.episodes.actions import Actions
from seqdesign_env.episodes.observations import FORMS
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True)
class Agent(Planner):
    """A trained model, or a function from observation to action, as a planner.

    `compare` and `score` wrap a model or function in this themselves, so you need it only to set
    the arguments below. The model may return an action, or each action's probability. If all that
    it gives is an arm, its guess rate is unknown. A `predict` that takes `state` and
    `episode_start`, as a recurrent model's does, is given each trial's own.

    Args:
        model: A function, or an object with Stable-Baselines3's `predict`.
        observation: The form that it was trained on: "history", "summary", "balance", "prognosis",
            "design", or "flat" for the history through `FlattenObservation`. By default, the form
            that fits `model.observation_space` if there is one, and otherwise "history".
        deterministic: False uses the whole action distribution of a Stable-Baselines3 policy, such
            as PPO's or SAC's, in place of its likeliest action.
        action: The kind of action that it gives: "arm", "coin", "subset" or "probabilities". By
            default, the kind that fits `model.action_space` if there is one, and otherwise "arm".
        normaliser: An object with `normalize_obs`, which is applied to every observation. By
            default, the model's own `VecNormalize`. False says that it needs none. A loaded model
            cannot show which holds, so it gets a warning until this is given.
        mask: For a model that takes `action_masks`, such as `MaskablePPO`, and was trained with
            masks of your own: a function from one observation to those. The trial's limits always
            apply, and False says that they are all that it needs.

    Example:
        >>> from planners import Agent, compare
        >>> always_toss = Agent(lambda obs: 2, observation="balance", action="coin")
        >>> compare("linear-5", {"toss": always_toss}, replicates=2).trials.guess_rate.tolist()
        [0.5, 0.5]
    """

    remembers = True

    model: Any
    observation: str | None = None
    deterministic: bool = True
    action: str | None = None
    normaliser: Any = None
    mask: Any = None

    def check(self, protocol: TrialProtocol) -> None:
        if isinstance(self.model, Planner):
            raise ValueError("Agent is for models and functions; give a planner as it is")
        if not (hasattr(self.model, "predict") or callable(self.model)):
            raise ValueError(
                f"{self.model!r:.60} is not a planner, a function of the observation, or an object "
                "with predict; try one such as Myopic()"
            )
        if not (self.deterministic or models.is_stochastic(self.model)):
            raise ValueError(
                "deterministic=False needs a policy with an action distribution, such as PPO's or "
                "SAC's; leave it out for this model"
            )
        FORMS.get(_Player(self, protocol, 1).form, FORMS["history"]).check(protocol)
        if self.normaliser is None:
            models.check_scale(self.model)
        if self.mask is None:
            models.check_masks(self.model, bool(protocol.limits))
        elif self.mask is not False and not (
            callable(self.mask) and models.takes_masks(self.model)
        ):
            raise ValueError(
                "mask must be a function of the observation, for a model whose predict takes "
                "action_masks; otherwise leave it out"
            )

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        player = state.memory.get(Agent)
        if player is None or not player.continues(state):
            player = state.memory[Agent] = _Player(self, state.protocol, len(state))
        return player.plan(state)

    def __getstate__(self) -> dict[str, Any]:
        """A copy's model has no environment, so the copy is told its normaliser."""
        normaliser = self._normaliser()
        if "venv" in getattr(normaliser, "__dict__", ()):
            normaliser = models.Detached(normaliser)
        model = models.portable(self.model)
        same = model is self.model or models.has_new_normaliser(model)
        untold = same and self.normaliser is None
        return vars(self) | {"model": model, "normaliser": None if untold else normaliser}

    def _normaliser(self) -> Any:
        return models.normaliser_of(self.model) if self.normaliser is None else self.normaliser


def as_planner(rule: Any, **defaults: str) -> Planner:
    """Turn whatever a user gave as a rule into a planner.

    A planner stays as it is, a policy gives its planner, and anything else becomes an `Agent`.
    `defaults` are the `observation` and `action` for an agent that does not state its own.
    """
    if isinstance(rule, type):
        raise ValueError(f"{rule.__name__} is a class; call it, as in {rule.__name__}()")
    planner = rule.planner if isinstance(rule, Policy) else rule
    agent = planner if isinstance(planner, Planner) else Agent(rule)
    if isinstance(agent, Agent):
        for key, value in defaults.items():
            if getattr(agent, key) is None and not hasattr(agent.model, f"{key}_space"):
                agent = dataclasses.replace(agent, **{key: value})  # type: ignore[arg-type]
    return agent


class _Player:
    """Plays an agent through one batch of trials, and keeps its recurrent state between subjects.

    Only the model knows how that state is laid out, so finished trials cannot be cut from it. They
    keep their places in the model's batch instead, and are shown a running trial's observation.
    """

    def __init__(self, agent: Agent, protocol: TrialProtocol, size: int) -> None:
        model = agent.model
        self.agent = agent
        self.form = _form(agent, protocol)
        self.actions = _actions(agent, protocol)
        normaliser = agent._normaliser()
        self.normaliser = None if normaliser is False else normaliser
        self.predicts = hasattr(model, "predict")
        self.batched = self.predicts and hasattr(model, "observation_space")
        self.takes_memory = self.predicts and models.takes_memory(model)
        self.takes_masks = self.predicts and models.takes_masks(model)
        self.size, self.places = size, np.arange(size)
        self.subject: int | None = None
        self.states: Any = None if self.batched else [None] * size

    def continues(self, state: TrialState) -> bool:
        """Whether `state` is the next subject of the trials that it has been playing."""
        return self.subject == state.arrivals.max() - 1 and len(self.places) == len(state)

    def for_trials(self, chosen: Array | slice) -> "_Player":
        part = copy.copy(self)
        part.places = self.places[chosen]
        part.states = self.states if self.batched else list(self.states)
        return part

    def plan(self, state: TrialState) -> Plan:
        batch = self._observe(state)
        masks = self._masks(state, batch) if self.takes_masks else None
        if self.normaliser is not None:
            batch = self.normaliser.normalize_obs(batch)
        ask = self._ask_batch if self.batched else self._ask_each
        answers = ask(batch, masks, state, starting=self.subject is None)
        self.subject = state.arrivals.max()
        return answers

    def _masks(self, state: TrialState, batch: Any) -> Bools:
        """[B, actions] the actions that the trial's limits allow, and the agent's own mask too."""
        masks = self.actions.mask(state.action_mask)
        for trial in range(len(masks)) if self.agent.mask else ():
            own = np.asarray(self.agent.mask(_rows(batch, trial)), np.bool_)
            if own.shape != masks.shape[1:] or not (own & masks[trial]).any():
                raise ValueError(
                    f"mask must give {masks.shape[1]} flags, and leave an action that the trial "
                    f"allows, not {own.tolist()!r:.80}"
                )
            masks[trial] &= own
        return masks

    def _observe(self, state: TrialState) -> Any:
        if self.form == "flat":
            space = FORMS["history"].space(state.protocol)
            batch: Any = np.array(
                [spaces.flatten(space, state.history(k)) for k in range(len(state))]
            )
        else:
            batch = FORMS[self.form].observe(state, slice(None))
        trained = getattr(self.agent.model, "observation_space", None)
        if isinstance(trained, spaces.Dict):
            batch = {key: batch[key] for key in trained}
        return batch

    def _ask_each(self, batch: Any, masks: Bools | None, state: TrialState, starting: bool) -> Plan:
        """Ask a model that takes one observation at a time."""
        model, coins, stated = self.agent.model, [], True
        for trial, place in enumerate(self.places):
            try:
                if self.predicts:
                    own = None if masks is None else masks[trial]
                    extra = self._keywords(self.states[place], np.array([starting]), own)
                    answer, self.states[place] = models.predict(model, _rows(batch, trial), extra)
                else:
                    answer = models.as_array(model(_rows(batch, trial)))
                coins.append(self._coin(answer, state, trial))
            except Exception as error:
                raise TrialFailure(trial, error) from error
            stated = stated and (self.actions.kind != "arm" or answer.size > 1)
        return Plan(np.array(coins), stated=stated)

    def _ask_batch(
        self, batch: Any, masks: Bools | None, state: TrialState, starting: bool
    ) -> Plan:
        """Ask a model that takes a whole batch of observations."""
        model, size, places = self.agent.model, len(self.places), np.arange(len(self.places))
        if self.states is not None:
            size, places, shown = self.size, self.places, np.zeros(self.size, np.int64)
            shown[places] = np.arange(len(places))
            batch, masks = _rows(batch, shown), None if masks is None else masks[shown]
        starts = np.full(size, starting)
        if self.agent.deterministic:
            extra = self._keywords(self.states, starts, masks)
            answers, self.states = models.predict(model, batch, extra)
            answers = answers.reshape(size, -1)[places]
        else:
            answers, self.states = models.distribution(model, batch, self.states, starts, masks)
            answers = answers[places]
        if answers.ndim == 3:  # Draws of the weights
            weights = self._weights(answers).reshape(-1, answers.shape[2])
            coins = self.actions.coins(weights).reshape(answers.shape)
            return Plan(_allowed(coins, state).mean(axis=1))
        if answers.shape[1] == 1 and answers.dtype.kind in "iu":
            chosen = self.actions.checked_batch(answers[:, 0], np.zeros(len(answers), np.bool_))
            return Plan(self.actions.coins(chosen), stated=self.actions.kind != "arm")
        stated = self.actions.kind != "arm" or answers.shape[1] > 1
        coins = np.array([self._coin(answer, state, k) for k, answer in enumerate(answers)])
        return Plan(coins, stated=stated)

    def _keywords(self, state: Any, starts: Array, masks: Bools | None) -> dict[str, Any]:
        """The further arguments that the model's `predict` takes."""
        memory = {"state": state, "episode_start": starts} if self.takes_memory else {}
        return memory if masks is None else memory | {"action_masks": masks}

    def _weights(self, answer: Array) -> Floats:
        """The answer as weights from 0 to 1, even if `RescaleAction` changed the limits."""
        space = getattr(self.agent.model, "action_space", None)
        if isinstance(space, spaces.Box) and space.is_bounded():
            answer = (answer - space.low) / (space.high - space.low)
        return answer.astype(np.float64)

    def _coin(self, answer: Array, state: TrialState, trial: int) -> Floats:
        """[options] the probabilities that the answer for one of the trials stands for."""
        actions = self.actions
        weighs = actions.kind == "probabilities"
        if weighs or answer.size == 1:
            action = actions.checked(self._weights(answer.ravel()) if weighs else answer.item())
            return actions.coins(np.array([action])).ravel()
        chances = answer.ravel().astype(np.float64)
        arms = len(actions.arms)
        fits = len(chances) in (arms, min(arms + 1, actions.count), actions.count)
        if not (fits and first_unsound(chances[None]) < 0):
            raise ValueError(
                f"give an action, or {actions.count} probabilities that sum to 1, not "
                f"{answer.tolist()!r:.80}"
            )
        coins = actions.coins(np.arange(len(chances)))
        if state.protocol.limits:
            own = state[trial : trial + 1]
            if len(chances) == arms:  # They are cut to the allowed arms, as a planner's are.
                return own.within_limits(chances[None])[0].ravel()
            coins = _allowed(coins[None], own)[0]
        coin: Floats = chances @ coins
        return coin


def _allowed(coins: Floats, state: TrialState) -> Floats:
    """[B, K, options] what the environment would make of K coins in each trial."""
    if not state.protocol.limits:
        return coins
    return np.stack([state.within_limits(x)[0] for x in coins.swapaxes(0, 1)], axis=1)


def _rows(batch: Any, chosen: Any) -> Any:
    if isinstance(batch, dict):
        return type(batch)({key: values[chosen] for key, values in batch.items()})
    return batch[chosen]


def _form(agent: Agent, protocol: TrialProtocol) -> str:
    """The name of the form of observation that the agent is to be given."""
    trained = getattr(agent.model, "observation_space", None)
    offered = {name: form.space(protocol) for name, form in FORMS.items()}
    offered["flat"] = spaces.flatten_space(offered["history"])
    checks.one_of("observation", agent.observation, [None, *offered])
    shapes = {name: space.shape for name, space in offered.items()}
    fitting = [name for name in offered if trained is None or trained.shape == shapes[name]]
    if not fitting or agent.observation not in (None, *fitting):
        raise ValueError(
            f"the agent was trained on observations of shape {getattr(trained, 'shape', '')}, "
            f"but this scenario gives {shapes}; use the scenario and form it was trained on"
        )
    exact = [name for name in fitting if offered[name] == trained]
    return agent.observation or (exact or fitting)[0]


def _actions(agent: Agent, protocol: TrialProtocol) -> Actions:
    """The kind of action that the agent gives."""
    trained = getattr(agent.model, "action_space", None)
    if agent.action is not None or trained is None:
        return Actions.of(agent.action or "arm", protocol)
    if isinstance(trained, spaces.Box):
        return Actions.of("probabilities", protocol)
    arms = len(protocol.arms)
    kinds = {2**arms - 1: "subset", arms + 1: "coin"}
    return Actions.of(kinds.get(getattr(trained, "n", 0) - protocol.screens, "arm"), protocol)
