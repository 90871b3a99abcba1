"""The interface of every allocation rule: settings (`Planner`), and those bound (`Policy`)."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Array, Floats
from seqdesign_env.common.streams import Streams, WatchedStreams
from seqdesign_env.compiled.jit import kernel
from seqdesign_env.episodes.actions import Actions
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.replay import Replay, state_of
from seqdesign_env.trial.state import TrialState as TrialState


class Plan(NamedTuple):
    """A planner's answer for a batch of trials."""

    probabilities: Floats  # [B, arms]
    values: Floats | None = None  # [B, arms], what the probabilities were made from
    stated: bool = True  # False if they only mark an action whose real chance is unknown


class Decision(NamedTuple):
    """The action for one subject, each arm's probability, and the values behind those."""

    action: Any  # An int, or weights if the environment takes those
    probabilities: Floats
    values: Floats


class Planner(abc.ABC):
    """The frozen, picklable settings of an allocation rule.

    To write one, subclass this as a frozen dataclass and define `plan`.
    """

    command: ClassVar[str | None] = None
    """Its name after `--planner`."""

    remembers: ClassVar[bool] = False
    """Whether its decisions depend on `state.memory`, so that a policy must keep that."""

    shortsighted: ClassVar[bool] = False
    """Whether its decisions are the same whatever the trial's planned size. It is not inherited."""

    @abc.abstractmethod
    def plan(self, state: TrialState, streams: Streams) -> Plan | Floats:
        """[B, arms] probabilities for the arriving subject of each trial in the batch.

        `streams.uniform(*shape)` gives [B, *shape] random numbers, new for each subject.
        """

    def check(self, protocol: TrialProtocol) -> None:  # noqa: B027
        """Raise ValueError if these settings have no meaning for this protocol."""

    def caveat(self, protocol: TrialProtocol) -> str | None:
        """What a study should say if, under this protocol, it does less than its settings ask."""
        return None

    @property
    def follows_weights(self) -> bool:
        """Whether it favours arms by the model's weights or predictions, and so by covariates."""
        return False

    def __post_init__(self) -> None:
        if self.command:  # Lists and mappings become tuples, so that the settings can be hashed.
            for name, value in vars(self).items():
                object.__setattr__(self, name, _freeze(value))

    def bind(self, env_or_protocol: Any, seed: int | None = None) -> "Policy":
        """A policy for this environment or protocol, with its own random stream.

        Its actions are of the environment's kind.
        """
        source = getattr(env_or_protocol, "unwrapped", env_or_protocol)
        if hasattr(source, "get_attr"):  # A vector of single environments
            protocol, kind = (source.get_attr(name)[0] for name in ("protocol", "action_kind"))
        else:
            protocol, kind = (
                getattr(source, "protocol", source),
                getattr(source, "action_kind", "arm"),
            )
        if not isinstance(protocol, TrialProtocol):
            raise ValueError(
                "bind needs a trial environment, a Scenario or a TrialProtocol, not "
                f"{env_or_protocol!r:.60}; use load_scenario(...).protocol"
            )
        self.check(protocol)
        return Policy(self, protocol, checks.generator(seed), kind)


@dataclasses.dataclass(frozen=True, eq=False)
class Policy:
    """A planner bound to a protocol. It decides from the observation alone."""

    planner: Planner
    protocol: TrialProtocol
    generator: np.random.Generator = dataclasses.field(repr=False)
    action_kind: str = "arm"

    def __call__(self, observation: Mapping[str, Any]) -> Any:
        """The action."""
        return self._decide(observation)[0]

    def decide(self, observation: Mapping[str, Any]) -> Decision:
        """The action, with the probabilities and values behind it."""
        action, plan = self._decide(observation)
        values = np.full_like(plan.probabilities, np.nan) if plan.values is None else plan.values
        return Decision(action, plan.probabilities[0].copy(), values[0].copy())

    def _decide(self, observation: Mapping[str, Any]) -> tuple[Any, Plan]:
        try:
            replay = self._spare.pop()  # Taken out while in use, so that no two threads share it
        except IndexError:
            replay = Replay(self.protocol)
        try:
            state = replay.read(observation)
        except ValueError:
            state = state_of(self.protocol, observation)  # It may be a batch.
        if len(state) != 1:
            raise ValueError("this is a batch of observations; use policy.predict for those")
        if not state.has_arrival:
            raise ValueError(
                "no subject is waiting for an arm: the trial is over, or none has arrived"
            )
        plan, streams = self._plan(state)
        if self._built_in:  # Other planners may keep the state.
            self._spare.append(replay)
        chances = plan.probabilities.tolist()[0]
        if 1.0 in chances and self.action_kind != "probabilities":  # No toss is needed.
            return chances.index(1.0), plan
        actions = self._actions.for_coins(plan.probabilities, streams().uniform())
        return (actions[0] if actions.ndim > 1 else actions.item()), plan

    def predict(
        self,
        observation: Mapping[str, Any],
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        """Stable-Baselines3's interface, for one observation or a batch.

        The coin is part of the rule, so `deterministic` changes nothing. A finished trial gets 0.
        """
        trials = state_of(self.protocol, observation)
        space = self._actions.space()
        shape = space.shape or ()
        actions = np.zeros((len(trials), *shape), space.dtype)
        for together in trials.stages():
            plan, streams = self._plan(trials[together])
            actions[together] = self._actions.for_coins(plan.probabilities, streams().uniform())
        return actions.reshape(np.shape(observation["status"])[:-1] + shape), None

    @functools.cached_property
    def _actions(self) -> Actions:
        return Actions(self.action_kind, self.protocol.arms)

    @functools.cached_property
    def _built_in(self) -> bool:
        return type(self.planner).__module__.startswith("planners.")

    @functools.cached_property
    def _spare(self) -> list[Replay]:
        return []

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_spare"}

    @functools.cached_property
    def _memory(self) -> dict[Any, Any]:
        return {}

    def _plan(self, state: TrialState) -> tuple[Plan, Callable[[], Streams]]:
        """The plan, and the maker of this decision's streams, which most decisions never need."""
        if self.planner.remembers:
            state = dataclasses.replace(state, memory=self._memory)
        size, subject = len(state), state.subject
        drawn = Streams.draw(self.generator, size)

        def streams() -> Streams:
            """With the subject's index mixed in, one seed can serve a whole real trial."""
            return drawn.for_decision(subject)

        own = WatchedStreams(lambda: streams().child(0), size, [])
        return consult(self.planner, state, own), streams


def consult(planner: Planner, state: TrialState, streams: Streams) -> Plan:
    """The planner's plan, checked."""
    answer = planner.plan(state, streams)
    plan = answer if isinstance(answer, Plan) else Plan(np.asarray(answer, np.float64))
    chances = plan.probabilities
    shape = (len(state), len(state.protocol.arms))
    if chances.shape != shape:
        raise ValueError(f"plan must return probabilities of shape {shape}, not {chances.shape}")
    if (trial := first_unsound(np.ascontiguousarray(chances, np.float64))) >= 0:
        faulty = chances[trial].tolist()
        raise ValueError(f"probabilities must be at least 0 and sum to 1, not {faulty}")
    return plan


@kernel
def first_unsound(chances: Floats) -> int:
    """The first row of [B, arms] that has a negative entry or does not sum to 1; otherwise −1."""
    for trial in range(len(chances)):
        total = 0.0
        for arm in range(chances.shape[1]):
            total += chances[trial, arm] if chances[trial, arm] >= 0 else np.nan
        if not abs(total - 1) <= 1e-6:
            return trial
    return -1


def _freeze(value: Any) -> Any:
    if isinstance(value, Mapping):
        return tuple((key, _freeze(item)) for key, item in value.items())
    if isinstance(value, np.ndarray | np.generic):
        return _freeze(value.tolist())
    return tuple(map(_freeze, value)) if isinstance(value, list | tuple) else value
