"""What the single and the vector environment share: a batch of episodes, and its settings."""

import dataclasses
import operator
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from seqdesign_env import checks
from seqdesign_env.arrays import Bools, Floats, exp_finite
from seqdesign_env.draws import draw_trials
from seqdesign_env.history import history_of, history_space
from seqdesign_env.ledger import ALLOCATED, FAILURES
from seqdesign_env.rewards import Reward
from seqdesign_env.scenario.scenario import Scenario, ScenarioLike, load_scenario
from seqdesign_env.simulator import Simulator
from seqdesign_env.streams import Streams
from seqdesign_env.summary import summarise, summary_space

OBSERVATIONS = ("history", "summary")


class Episodes:
    """Trials with their observations, rewards and info, all with a leading trial axis."""

    def __init__(
        self,
        scenario: ScenarioLike = "paper-static",
        observation: str = "history",
        reward: str = "psi",
        dense: bool = False,
        failure_price: float = 0.0,
    ) -> None:
        checks.one_of("observation", observation, OBSERVATIONS)
        self.scenario, self.observation = load_scenario(scenario), observation
        protocol = self.scenario.protocol
        if protocol.initial == protocol.subjects:
            raise ValueError("initial (n0) equals subjects, which leaves no step; lower it")
        self.reward = Reward(reward, dense, failure_price)
        self.reward.check(protocol)
        build = history_space if observation == "history" else summary_space
        self.observation_space: spaces.Space[Any] = build(protocol)
        self.action_space: spaces.Space[Any] = spaces.Discrete(len(protocol.arms))
        self.simulator: Simulator

    def start(self, streams: Streams, trials: Bools | None = None) -> None:
        """Begin new trials, in the chosen places or in all."""
        self.adopt(Simulator(self.scenario.protocol, draw_trials(self.scenario, streams)), trials)

    def adopt(self, fresh: Simulator, trials: Bools | None = None) -> None:
        """Carry on from these trials, in the chosen places or in all."""
        paid = self.reward.value(fresh) if self.reward.dense else np.zeros(len(fresh))
        if trials is None or trials.all():
            self.simulator, self._paid = fresh, paid
        else:
            self.simulator[trials], self._paid[trials] = fresh, paid

    def pay(self, ended: Bools) -> Floats:
        """[B] the rewards for the step just taken."""
        rewards = np.zeros(len(ended))
        if self.reward.dense:
            value = self.reward.value(self.simulator)
            rewards, self._paid = value - self._paid, value
        elif ended.any():
            rewards[ended] = self.reward.value(
                self.simulator if ended.all() else self.simulator[ended]
            )
        return rewards

    def observe(self, trials: int | slice) -> Any:
        state = self.simulator.state
        if self.observation == "history":
            return history_of(state.ledger, trials)
        return summarise(state)[trials]

    def info(self, trials: int | slice, ended: Bools | None) -> dict[str, Any]:
        """Numbers for one trial, or views for a slice. `psi` is 0 unless the trial is `ended`."""
        simulator = self.simulator
        tallies = simulator.state.ledger.tallies
        read: Any = np.ndarray.item if isinstance(trials, int) else np.ndarray.__getitem__
        psi = np.zeros(len(tallies)) if ended is None else ended * exp_finite(simulator.log_psi())
        return {
            "subjects": read(tallies, (trials, ALLOCATED)),
            "failures": read(tallies, (trials, FAILURES)),
            "psi": read(psi, trials),
            "stop": read(simulator.course.stop, trials),
        }


def checked_action(action: Any, arms: tuple[str, ...], where: str = "") -> int:
    """The action as an int. A NumPy integer or 0-d integer array will do."""
    try:
        if 0 <= (arm := operator.index(action)) < len(arms):
            return arm
    except TypeError:
        pass
    choices = ", ".join(f"{k} ({name!r})" for k, name in enumerate(arms))
    raise ValueError(
        f"action {action!r:.60}{where} is out of range; give a whole number: {choices}"
    )


class TrialFace:
    """The attributes that both environments offer."""

    RENDER_MODES: ClassVar[list[str]] = ["ansi", "rgb_array"]
    _episodes: Episodes
    _spec: EnvSpec | None = None

    def _configure(self, render_mode: str | None, settings: dict[str, Any]) -> None:
        checks.one_of("render_mode", render_mode, [None, *self.RENDER_MODES])
        for key in settings:
            checks.one_of(
                "argument", key, ["scenario", "observation", "reward", "dense", "failure_price"]
            )
        self.render_mode = render_mode
        self._episodes = Episodes(**settings)
        self.protocol = self._episodes.scenario.protocol

    @property
    def scenario(self) -> Scenario:
        """The scenario, truth included. Give planners and agents the `protocol` alone."""
        return self._episodes.scenario

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's record of the arguments, with the scenario in a form that JSON can hold."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None and not isinstance(spec.kwargs.get("scenario", ""), str):
            spec = dataclasses.replace(
                spec, kwargs=spec.kwargs | {"scenario": self.scenario.to_dict()}
            )
        self._spec = spec
