"""The interface of every allocation rule.

A `Planner` holds a rule's settings. Binding it to an environment or a scenario gives a `Policy`,
which turns observations into actions.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, NoReturn

import numpy as np

from planners.core.binding import Binding
from planners.core.memory import Memory
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Array, Floats
from seqdesign_env.common.streams import Streams, WatchedStreams
from seqdesign_env.compiled.jit import kernel
from seqdesign_env.episodes.actions import Actions
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.scenario import load_scenario
from seqdesign_env.scenario.sources import environment_settings
from seqdesign_env.trial.replay import Replay, state_of
from seqdesign_env.trial.state import TrialState as TrialState
from seqdesign_env.trial.state import UnevenError


class Plan(NamedTuple):
    """A planner's answer for the arriving subjects of a batch of B trials.

    Args:
        probabilities: [B, arms] the chance of each arm. Each row sums to 1. In a trial that
            screens, one more column may give the chance of declining the person.
        values: [B, arms] the numbers that the probabilities were made from, such as each arm's Ψ.
            They are only shown to the user.
        stated: False if the probabilities only mark the arm that an agent chose, so that its real
            chance, and hence the guess rate, is unknown.

    Example:
        >>> import numpy as np
        >>> from planners import Plan
        >>> Plan(np.array([[0.25, 0.75]])).probabilities.shape
        (1, 2)
    """

    probabilities: Floats
    values: Floats | None = None
    stated: bool = True


class Decision(NamedTuple):
    """What a policy decided for one subject, and why. `policy.decide(observation)` returns one.

    Args:
        action: What to give to `env.step`: a whole number, or weights if the environment takes
            those.
        probabilities: [arms] the chance that each arm had; in a trial that screens, and then that
            of declining.
        values: [arms] the numbers behind the probabilities, such as each arm's Ψ. They are NaN if
            the planner has none.

    Example:
        >>> from planners import Myopic
        >>> policy = Myopic(coin=0.8).bind("paper-static", seed=0)
        >>> history = policy.protocol.observe({"z": [1, 1]}, treatments=[0], responses=[1])
        >>> policy.decide(history).probabilities.round(2).tolist()
        [0.2, 0.8]
    """

    action: Any
    probabilities: Floats
    values: Floats


class Planner(abc.ABC):
    """An allocation rule. An instance holds the rule's settings, is frozen, and can be pickled.

    Give a planner to `compare` or `score`, or `bind` it to an environment to get a policy. To write
    your own, subclass this as a frozen dataclass and define `plan`.

    Example:
        >>> from dataclasses import dataclass
        >>> import numpy as np
        >>> from planners import Planner, compare
        >>> @dataclass(frozen=True)
        ... class Alternate(Planner):
        ...     def plan(self, state, streams):
        ...         return np.eye(2)[np.full(len(state), state.subject % 2)]
        >>> study = compare("paper-static", {"alternate": Alternate()}, replicates=4)
        >>> study.trials.guess_rate.tolist()
        [1.0, 1.0, 1.0, 1.0]
    """

    command: ClassVar[str | None] = None
    """The name of a built-in planner on the command line, after `--planner`."""

    remembers: ClassVar[bool] = False
    """Set this if decisions depend on `state.memory`. A policy then keeps that between calls."""

    shortsighted: ClassVar[bool] = False
    """Set this if decisions never depend on the trial's planned size. Subclasses set it again."""

    @abc.abstractmethod
    def plan(self, state: TrialState, streams: Streams) -> Plan | Floats:
        """Give each arm's probability, for the arriving subject of every trial in a batch.

        Args:
            state: B trials, all at the same subject. It holds nothing of the truth.
            streams: The planner's own random numbers. `streams.uniform(*shape)` gives an array of
                `[B, *shape]`, which is new for each subject. Do not toss the coin with them: return
                its probabilities, so that the guess rate is exact.

        Returns:
            [B, arms] probabilities, or a `Plan` that also holds the values behind them. They are
            cut to the arms that `state.action_mask` allows. In a trial that screens, a last column
            more is the chance of declining the person; without it, nobody is declined.

        Example:
            >>> import numpy as np
            >>> from planners import Planner
            >>> class TwoToOne(Planner):
            ...     def plan(self, state, streams):
            ...         return np.tile([1 / 3, 2 / 3], (len(state), 1))
            >>> policy = TwoToOne().bind("paper-static")
            >>> history = policy.protocol.observe({"z": [1]}, [], [])
            >>> policy.decide(history).probabilities.round(2).tolist()
            [0.33, 0.67]
        """

    def consult(self, state: TrialState, streams: Streams) -> Floats:
        """Ask `plan` as a study does, so that one planner can build on another.

        Args:
            state: B trials. They may have declined different people.
            streams: Random numbers for the planner, one stream for each trial.

        Returns:
            [B, options] the chance of each of `protocol.options`, within the trial's limits.

        Example:
            >>> from planners import Myopic, Planner, Random
            >>> class HalfAndHalf(Planner):
            ...     def plan(self, state, streams):
            ...         rules = Myopic(), Random()
            ...         return sum(rule.consult(state, streams) for rule in rules) / 2
            >>> policy = HalfAndHalf().bind("paper-static")
            >>> history = policy.protocol.observe({"z": [1, 1]}, treatments=[0], responses=[1])
            >>> policy.decide(history).probabilities.tolist()
            [0.25, 0.75]
        """
        return consult(self, state, streams).probabilities

    def check(self, protocol: TrialProtocol) -> None:  # noqa: B027
        """Raise ValueError if these settings make no sense for a trial. It runs before any work.

        Args:
            protocol: The trial that the planner is about to play.

        Example:
            >>> from planners import Random
            >>> from seqdesign_env import load_scenario
            >>> Random(ratio=[1, 2]).check(load_scenario("paper-static").protocol)
        """

    def caveat(self, protocol: TrialProtocol) -> str | None:
        """Say so if, in this trial, the planner does less than its settings ask.

        Args:
            protocol: The trial that the planner is about to play.

        Returns:
            The words that follow the planner's name in a study's note, or None for no note.

        Example:
            >>> from planners import Myopic
            >>> from seqdesign_env import load_scenario
            >>> Myopic().caveat(load_scenario("paper-static").protocol) is None
            True
        """
        return None

    @property
    def follows_weights(self) -> bool:
        """Whether it favours arms by the model's weights or predictions.

        Such a rule gives different kinds of subject different shares of the arms, which can bias an
        analysis if the model is wrong. Studies warn of that.
        """
        return False

    def __post_init__(self) -> None:
        if self.command:  # Lists and mappings become tuples, so that the settings can be hashed.
            for name, value in vars(self).items():
                object.__setattr__(self, name, _freeze(checks.in_order(name, value)))

    def __call__(self, *arguments: Any, **keywords: Any) -> NoReturn:
        name = type(self).__name__
        raise TypeError(
            f"{name}(...) holds a rule's settings, and needs a trial before it can decide. Write "
            f"policy = {name}(...).bind(env), and then action = policy(obs)"
        )

    def bind(self, env_or_protocol: Any, seed: int | None = None) -> "Policy":
        """Make a policy, which turns observations into actions by this rule.

        Bound to an environment, the policy plays it whatever its observation is, and gives its kind
        of action. Bind to the environment that you step, outside all its wrappers. Bound to
        anything else, the policy needs the history observation.

        Args:
            env_or_protocol: A trial environment, single or vector (Stable-Baselines3's too); or a
                scenario's name, a task's ID, a file, a mapping, a `Scenario` or a `TrialProtocol`.
            seed: The seed of the policy's own coin. It may equal the environment's.

        Returns:
            The policy. Call it as `policy(obs)`, `policy.decide(obs)` or `policy.predict(obs)`.

        Example:
            >>> import gymnasium as gym
            >>> from planners import Myopic
            >>> env = gym.make("seqdesign_env:seqdesign/Small-v0")
            >>> policy = Myopic().bind(env, seed=0)
            >>> obs, info = env.reset(seed=0)
            >>> terminated = False
            >>> while not terminated:
            ...     obs, reward, terminated, truncated, info = env.step(policy(obs))
            >>> info["subjects"]
            20
        """
        protocol, action_kind, binding = _resolve(env_or_protocol)
        self.check(protocol)
        limits = binding.weight_limits if binding else None
        needed = binding if binding and binding.is_needed else None
        return Policy(self, protocol, checks.generator(seed), action_kind, limits, needed)


def _resolve(source: Any) -> tuple[TrialProtocol, str, Binding | None]:
    """The protocol and the kind of action that `bind` was given, and its environment if any."""
    settings = environment_settings(source)
    if settings and not isinstance(source, str):
        binding = Binding(source)
        return binding.protocol, binding.action_kind, binding
    protocol = getattr(source, "protocol", source)
    if not isinstance(protocol, TrialProtocol):
        protocol = load_scenario(source).protocol
    return protocol, settings["action"] if settings else getattr(source, "action_kind", "arm"), None


@dataclasses.dataclass(frozen=True, eq=False)
class Policy:
    """A planner that is bound to a trial, with a coin of its own. `Planner.bind` makes one.

    Given the history observation, it decides from that alone. Any other observation must be the
    latest from the environment that it is bound to, which it then asks for the history. A pickle or
    a copy of a policy leaves the environment behind, and so needs the history observation.

    Example:
        >>> import gymnasium as gym
        >>> from planners import Myopic
        >>> env = gym.make("seqdesign_env:SequentialTrial-v0", observation="summary")
        >>> policy = Myopic().bind(env, seed=0)
        >>> obs, info = env.reset(seed=0)
        >>> policy(obs) in env.action_space
        True
    """

    planner: Planner
    protocol: TrialProtocol
    generator: np.random.Generator = dataclasses.field(repr=False)
    action_kind: str = "arm"
    _weight_limits: tuple[Array, Array] | None = dataclasses.field(default=None, repr=False)
    _binding: Binding | None = dataclasses.field(default=None, repr=False)

    def __call__(self, observation: Any) -> Any:
        """Choose the action for the arriving subject.

        Args:
            observation: What the environment returned last, or any history observation.

        Returns:
            What to give to `env.step`. For a vector environment, that is an array of actions.
        """
        if self._binding:
            observation = self._binding.history_for(observation)
            if isinstance(observation, Mapping) and np.ndim(observation.get("status", 0)) > 1:
                return self._predict(observation)
        return self._decide(observation)[0]

    def decide(self, observation: Any) -> Decision:
        """Choose the action for one trial's arriving subject, and show what lay behind it.

        Args:
            observation: What the environment returned last, or any history observation.

        Returns:
            The action, each arm's probability, and each arm's value.

        Example:
            >>> from planners import Myopic
            >>> policy = Myopic().bind("paper-static")
            >>> history = policy.protocol.observe({"z": [1, 1]}, treatments=[0], responses=[1])
            >>> decision = policy.decide(history)
            >>> decision.action, decision.probabilities.tolist()
            (1, [0.0, 1.0])
        """
        action, plan = self._decide(self._history(observation))
        values = np.full_like(plan.probabilities, np.nan) if plan.values is None else plan.values
        return Decision(action, plan.probabilities[0].copy(), values[0].copy())

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        """Choose actions, through the interface of Stable-Baselines3's models.

        Args:
            observation: One observation or a batch. The trials may be at different subjects.
            state: Ignored.
            episode_start: Ignored.
            deterministic: Ignored, since the coin is part of the rule.

        Returns:
            The actions, and None. A trial that is over gets the action 0.

        Example:
            >>> import gymnasium as gym
            >>> from planners import Myopic
            >>> envs = gym.make_vec("seqdesign_env:seqdesign/Small-v0", 4)
            >>> policy = Myopic().bind(envs, seed=0)
            >>> obs, info = envs.reset(seed=0)
            >>> actions, _ = policy.predict(obs)
            >>> actions.shape
            (4,)
        """
        return self._predict(self._history(observation)), None

    def _history(self, observation: Any) -> Any:
        return self._binding.history_for(observation) if self._binding else observation

    def _decide(self, history: Any) -> tuple[Any, Plan]:
        try:
            replay = self._spare.pop()  # Taken out while in use, so that no two threads share it
        except IndexError:
            replay = Replay(self.protocol)
        try:
            state = replay.read(history)
        except ValueError:
            state = state_of(self.protocol, history)  # It may be a batch.
            if len(state) != 1:
                raise ValueError(
                    "this is a batch of observations; use policy.predict for those"
                ) from None
        if not state.has_arrival:
            if self._binding and self._binding.autoresets:  # The next step ignores its action.
                unknown = np.full((1, len(self.protocol.options)), np.nan)
                return self._actions.surely(0), Plan(unknown)
            raise ValueError(
                "no subject is waiting for an arm: the trial is over, or none has arrived"
            )
        plan, streams = self._plan(state)
        if self._built_in:  # A user's planner may hold on to the state, so that is never reused.
            self._spare.append(replay)
        chances = plan.probabilities.tolist()[0]
        if 1.0 in chances and self.action_kind != "probabilities":  # No toss is needed.
            return self._actions.surely(chances.index(1.0)), plan
        actions = self._toss(plan, streams())
        return (actions[0] if actions.ndim > 1 else actions.item()), plan

    def _predict(self, history: Any) -> Array:
        trials = state_of(self.protocol, history)
        space = self._actions.space()
        shape = space.shape or ()
        actions = np.zeros((len(trials), *shape), space.dtype)
        stages = trials.stages()
        if self.protocol.screens and stages:
            stages = [np.any(stages, axis=0)]  # They are many, and most planners need no split.
        for together in stages:
            plan, streams = self._plan(trials[together])
            actions[together] = self._toss(plan, streams())
        return actions.reshape(np.shape(history["status"])[:-1] + shape)

    def _toss(self, plan: Plan, streams: Streams) -> Array:
        """[B] actions of the environment's kind, which give each arm its planned probability."""
        actions = self._actions.for_coins(plan.probabilities, streams.uniform())
        if self._weight_limits:
            low, high = self._weight_limits
            actions = low + actions * (high - low)
        return actions

    @functools.cached_property
    def _actions(self) -> Actions:
        return Actions.of(self.action_kind, self.protocol)

    @functools.cached_property
    def _built_in(self) -> bool:
        return is_built_in(self.planner)

    @functools.cached_property
    def _spare(self) -> list[Replay]:
        """Readers of observations that are free to use again, which saves making their arrays."""
        return []

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key not in ("_spare", "_binding")}

    @functools.cached_property
    def _memory(self) -> dict[Any, Any]:
        return {}

    def _plan(self, state: TrialState) -> tuple[Plan, Callable[[], Streams]]:
        """The plan, and a function that makes this decision's random streams if they are needed."""
        if self.planner.remembers:
            state = dataclasses.replace(state, memory=self._memory)
        size = len(state)
        subject = state.arrivals.item(0) if self.protocol.screens else state.subject
        keys = self.generator.bit_generator.random_raw((size, 2))  # As `Streams.draw` takes them

        def streams() -> Streams:
            """The subject's index is mixed in, so one seed can serve a whole real trial."""
            return Streams(keys).for_decision(subject)

        own = WatchedStreams(lambda: streams().child(0), size, [])
        return consult(self.planner, state, own), streams


def is_built_in(planner: Planner) -> bool:
    """Whether it runs only this package's code. A user's subclass of a built-in rule does not."""
    ours = bool(planner.command) and type(planner).__module__.startswith("planners.")
    return ours and all(is_built_in(x) for x in vars(planner).values() if isinstance(x, Planner))


def consult(planner: Planner, state: TrialState, streams: Streams) -> Plan:
    """Ask the planner for its plan, check its probabilities, and keep them within any limits."""
    protocol = state.protocol
    if protocol.screens and (state.arrivals + state.places > protocol.subjects).any():
        # The built-in running totals have already read an arriving person who was then declined.
        for key in [key for key, x in state.memory.items() if isinstance(x, Memory)]:
            del state.memory[key]
    try:
        answer = planner.plan(state, streams)
    except UnevenError:
        return _stage_by_stage(planner, state, streams)
    plan = answer if isinstance(answer, Plan) else Plan(np.asarray(answer, np.float64))
    chances = plan.probabilities
    shape = (len(state), len(protocol.arms))
    if chances.shape != shape and chances.shape != (len(state), len(protocol.options)):
        raise ValueError(f"plan must return probabilities of shape {shape}, not {chances.shape}")
    if (trial := first_unsound(np.ascontiguousarray(chances, np.float64))) >= 0:
        faulty = chances[trial].tolist()
        raise ValueError(f"probabilities must be at least 0 and sum to 1, not {faulty}")
    if not protocol.limits:
        return plan
    chances, values = state.within_limits(chances)[0], plan.values
    if values is not None and values.shape[1] < chances.shape[1]:
        values = np.column_stack([values, np.full(len(values), np.nan)])
    return Plan(chances, values, plan.stated)


def _stage_by_stage(planner: Planner, state: TrialState, streams: Streams) -> Plan:
    """The plan for trials that are at different subjects, from a planner that needs them alike."""
    if planner.remembers:
        raise ValueError(
            "once trials have declined different people, a planner that reads state.subject or the "
            "history is asked in changing groups, and cannot keep its memory. Decide from the "
            "history alone, or go by state.arrivals, state.places and state.left"
        )
    shape = len(state), len(state.protocol.options)
    chances, values, stated = np.full(shape, 1 / shape[1]), np.full(shape, np.nan), True
    for together in state.stages():
        plan = consult(planner, state[together], streams[together])
        chances[together], stated = plan.probabilities, stated and plan.stated
        values[together] = np.nan if plan.values is None else plan.values
    return Plan(chances, values, stated)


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
    """The value with tuples in place of its lists, arrays and mappings."""
    if isinstance(value, Mapping):
        return tuple((key, _freeze(item)) for key, item in value.items())
    if isinstance(value, np.ndarray | np.generic):
        return _freeze(value.tolist())
    return tuple(map(_freeze, value)) if isinstance(value, list | tuple) else value
