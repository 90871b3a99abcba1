"""A trained agent, or any function of the observation, as a planner."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from planners.core.play import TrialFailure
from planners.core.policy import Plan, Planner, Policy, are_probabilities
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.streams import Streams
from seqdesign_env.episodes.actions import checked_action
from seqdesign_env.episodes.history import history_space
from seqdesign_env.episodes.summary import summarise, summary_space
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True)
class Agent(Planner):
    """A function from observation to action, or an object with Stable-Baselines3's `predict`.

    A function may return each arm's probability instead. Only then, or with
    `deterministic=False`, is the guess rate known.

    Args:
        model: The function or object.
        observation: The form it was trained on: "history", "summary", or "flat" for the history
            through `FlattenObservation`. The default fits `model.observation_space` if there is
            one, and is otherwise "history".
        deterministic: False draws from a Stable-Baselines3 policy's action distribution.
    """

    model: Any
    observation: str | None = None
    deterministic: bool = True

    def check(self, protocol: TrialProtocol) -> None:
        if not (hasattr(self.model, "predict") or callable(self.model)):
            raise ValueError(
                f"{self.model!r:.60} is not a planner, a function of the observation, or an object "
                "with predict; try one such as Myopic()"
            )
        if not (
            self.deterministic or hasattr(getattr(self.model, "policy", None), "get_distribution")
        ):
            raise ValueError(
                "deterministic=False needs a policy with get_distribution, such as PPO's"
            )
        self._form(protocol)

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        protocol = state.protocol
        if Agent not in state.memory:
            state.memory[Agent] = self._form(protocol)
        form = state.memory[Agent]
        predicts = hasattr(self.model, "predict")
        batch = _observe(state, form)
        if predicts and hasattr(self.model, "observation_space"):
            return self._all_at_once(state, batch)
        chances, stated = [], True
        for trial in range(len(state)):
            one = {key: x[trial] for key, x in batch.items()} if form == "history" else batch[trial]
            try:
                answer = (
                    self.model.predict(one, deterministic=True)[0] if predicts else self.model(one)
                )
                stated = stated and np.size(answer) > 1
                chances.append(_as_probabilities(answer, protocol))
            except Exception as error:
                raise TrialFailure(trial, error) from error
        return Plan(np.array(chances), stated=stated)

    def _all_at_once(self, state: TrialState, batch: Any) -> Plan:
        if not self.deterministic:
            policy = self.model.policy
            chances = policy.get_distribution(policy.obs_to_tensor(batch)[0]).distribution.probs
            return Plan(chances.detach().cpu().numpy().astype(np.float64))
        actions = np.reshape(self.model.predict(batch, deterministic=True)[0], len(state))
        return Plan(np.array([_as_probabilities(x, state.protocol) for x in actions]), stated=False)

    def _form(self, protocol: TrialProtocol) -> str:
        history = history_space(protocol)
        trained = getattr(self.model, "observation_space", None)
        shapes = {
            "history": None,
            "summary": summary_space(protocol).shape,
            "flat": (spaces.flatdim(history),),
        }
        checks.one_of("observation", self.observation, [None, *shapes])
        fitting = [
            form for form, shape in shapes.items() if trained is None or trained.shape == shape
        ]
        if not fitting or self.observation not in (None, *fitting):
            raise ValueError(
                f"the agent was trained on observations of shape {getattr(trained, 'shape', '')}, "
                f"but this scenario gives {shapes}; use the scenario and form it was trained on"
            )
        return self.observation or fitting[0]


def as_planner(rule: Any) -> Planner:
    """A planner as it is, a bound policy's planner, or anything else as an agent."""
    if isinstance(rule, type):
        raise ValueError(f"{rule.__name__} is a class; call it, as in {rule.__name__}()")
    if isinstance(rule, Policy):
        return rule.planner
    return rule if isinstance(rule, Planner) else Agent(rule)


def _observe(state: TrialState, form: str) -> Any:
    if form == "summary":
        return summarise(state)
    if form == "history":
        return state.history()
    space = history_space(state.protocol)
    return np.array([spaces.flatten(space, state.history(k)) for k in range(len(state))])


def _as_probabilities(answer: Any, protocol: TrialProtocol) -> Floats:
    arms = len(protocol.arms)
    if np.size(answer) > 1:
        chances = np.asarray(answer, np.float64)
        if chances.shape != (arms,) or not are_probabilities(chances[None]).all():
            raise ValueError(
                f"give an action, or {arms} probabilities that sum to 1, not {answer!r:.80}"
            )
        return chances
    chances = np.zeros(arms)
    chances[checked_action(np.asarray(answer).item(), protocol.arms)] = 1.0
    return chances
