"""A batch of episodes. Both environments step one."""

from typing import Any

import numpy as np
from gymnasium import spaces

from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Bools, Floats, exp_finite
from seqdesign_env.common.streams import Streams
from seqdesign_env.episodes.history import history_space
from seqdesign_env.episodes.rewards import Reward
from seqdesign_env.episodes.summary import summarise, summary_space
from seqdesign_env.scenario.scenario import ScenarioLike, load_scenario
from seqdesign_env.trial.draws import draw_trials
from seqdesign_env.trial.ledger import ALLOCATED, FAILURES
from seqdesign_env.trial.simulator import Simulator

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
        self.scenario = load_scenario(scenario)
        self.observation = observation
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
            rewards = value - self._paid
            self._paid = value
        elif ended.any():
            rewards[ended] = self.reward.value(
                self.simulator if ended.all() else self.simulator[ended]
            )
        return rewards

    def observe(self, trials: int | slice) -> Any:
        state = self.simulator.state
        if self.observation == "history":
            return state.history(trials)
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
            "stop": read(simulator.hidden.stop, trials),
        }
