"""The interface of every allocation rule: settings (`Planner`), and those bound (`Policy`)."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Bools, Floats, Ints, across_arms
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.replay import state_of
from seqdesign_env.trial.state import TrialState as TrialState


class Plan(NamedTuple):
    """A planner's answer for a batch of trials."""

    probabilities: Floats  # [B, arms]
    values: Floats | None = None  # [B, arms], what the probabilities were made from
    stated: bool = True  # False if they only mark an action whose real chance is unknown


class Decision(NamedTuple):
    """The arm drawn for one subject, each arm's probability, and the values behind those."""

    action: int
    probabilities: Floats
    values: Floats


class Planner(abc.ABC):
    """The frozen, picklable settings of an allocation rule.

    To write one, subclass this as a frozen dataclass and define `plan`.
    """

    command: ClassVar[str | None] = None
    """Its name after `--planner`."""

    @abc.abstractmethod
    def plan(self, state: TrialState, streams: Streams) -> Plan | Floats:
        """[B, arms] probabilities for the arriving subject of each trial in the batch.

        `streams.uniform(*shape)` gives [B, *shape] random numbers, new for each subject.
        """

    def check(self, protocol: TrialProtocol) -> None:  # noqa: B027
        """Raise ValueError if these settings have no meaning for this protocol."""

    def __post_init__(self) -> None:
        if self.command:  # Lists and mappings become tuples, so that the settings can be hashed.
            for name, value in vars(self).items():
                object.__setattr__(self, name, _freeze(value))

    def bind(self, env_or_protocol: Any, seed: int | None = None) -> "Policy":
        """A policy for this environment or protocol, with its own random stream."""
        protocol = getattr(env_or_protocol, "unwrapped", env_or_protocol)
        if hasattr(protocol, "get_attr"):  # A vector of single environments
            protocol = protocol.get_attr("protocol")[0]
        protocol = getattr(protocol, "protocol", protocol)
        if not isinstance(protocol, TrialProtocol):
            raise ValueError(
                "bind needs a trial environment, a Scenario or a TrialProtocol, not "
                f"{env_or_protocol!r:.60}; use load_scenario(...).protocol"
            )
        self.check(protocol)
        return Policy(self, protocol, checks.generator(seed))


@dataclasses.dataclass(frozen=True, eq=False)
class Policy:
    """A planner bound to a protocol. It decides from the observation alone."""

    planner: Planner
    protocol: TrialProtocol
    generator: np.random.Generator = dataclasses.field(repr=False)

    def __call__(self, observation: Mapping[str, Any]) -> int:
        """The action."""
        return self.decide(observation).action

    def decide(self, observation: Mapping[str, Any]) -> Decision:
        """The action, with the probabilities and values behind it."""
        state = state_of(self.protocol, observation)
        if len(state) != 1:
            raise ValueError("this is a batch of observations; use policy.predict for those")
        if not state.waiting:
            raise ValueError(
                "no subject is waiting for an arm: the trial is over, or none has arrived"
            )
        actions, plan = self._act(state)
        values = np.full_like(plan.probabilities, np.nan) if plan.values is None else plan.values
        return Decision(int(actions[0]), plan.probabilities[0], values[0])

    def predict(
        self,
        observation: Mapping[str, Any],
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Ints, None]:
        """Stable-Baselines3's interface, for one observation or a batch.

        The coin is part of the rule, so `deterministic` changes nothing. A finished trial gets 0.
        """
        trials = state_of(self.protocol, observation)
        actions = np.zeros(len(trials), np.int64)
        for together in trials.stages():
            actions[together] = self._act(trials[together])[0]
        return actions.reshape(np.shape(observation["status"])[:-1]), None

    def _act(self, state: TrialState) -> tuple[Ints, Plan]:
        # With the subject's index mixed in, a seed can be reused for each subject of a real trial.
        streams = Streams.draw(self.generator, len(state)).for_decision(state.subject)
        plan = consult(self.planner, state, streams.child(0))
        return toss(plan.probabilities, streams.uniform()), plan


def consult(planner: Planner, state: TrialState, streams: Streams) -> Plan:
    """The planner's plan, checked."""
    answer = planner.plan(state, streams)
    plan = answer if isinstance(answer, Plan) else Plan(np.asarray(answer, np.float64))
    chances = plan.probabilities
    shape = (len(state), len(state.protocol.arms))
    if chances.shape != shape:
        raise ValueError(f"plan must return probabilities of shape {shape}, not {chances.shape}")
    sound = are_probabilities(chances)
    if not sound.all():
        faulty = chances[sound.argmin()].tolist()
        raise ValueError(f"probabilities must be at least 0 and sum to 1, not {faulty}")
    return plan


def are_probabilities(chances: Floats) -> Bools:
    """[B, 1] whether each row of [B, arms] is at least 0 and sums to 1."""
    least = across_arms(np.minimum, chances)
    total = across_arms(np.add, chances)
    return (least >= 0) & (np.abs(total - 1) <= 1e-6)


def toss(probabilities: Floats, uniforms: Floats) -> Ints:
    """[B] the arm in whose share of (0, 1) each uniform falls."""
    actions = np.zeros(len(uniforms), np.int64)
    edge = np.zeros(len(uniforms))
    for share in probabilities.T[:-1]:
        edge += share
        actions += uniforms >= edge
    return actions


def _freeze(value: Any) -> Any:
    if isinstance(value, Mapping):
        return tuple((key, _freeze(item)) for key, item in value.items())
    if isinstance(value, np.ndarray | np.generic):
        return _freeze(value.tolist())
    return tuple(map(_freeze, value)) if isinstance(value, list | tuple) else value
