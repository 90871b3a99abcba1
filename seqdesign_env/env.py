"""The Gymnasium environment for one trial at a time."""

import copy
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded

from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Bools
from seqdesign_env.common.streams import FORK, Streams
from seqdesign_env.episodes.base import TrialEnvBase
from seqdesign_env.episodes.rendering import render
from seqdesign_env.scenario.scenario import ScenarioLike
from seqdesign_env.trial.rewards import Reward
from seqdesign_env.trial.state import TrialState


class SequentialTrialEnv(TrialEnvBase, gymnasium.Env[Any, Any]):
    """A trial whose subjects arrive one at a time. Each step gives one of them an arm.

    This is the loop of Tackney, Woods and Shpitser, Algorithm 1, with the choice of arm left to
    you. Make one with `gymnasium.make("seqdesign_env:SequentialTrial-v0", ...)`. An episode ends
    when enrolment closes or a stopping rule is met, and is never truncated.

    The default observation is the whole trial so far, as a dict. In it, whatever is not known yet
    is 0, or −1 for a treatment. With n subjects planned, its keys are:

    - `subject`: the arriving subject's index, from 0.
    - `covariates`, [n, covariates]: a covariate with labels is given as its level's index.
    - `treatments`, [n]: the index of each subject's arm.
    - `responses`, [n]: valid where `status` is 3.
    - `events`, [n]: for survival times only; 1 for an event and 0 if censored.
    - `exposures`, [n]: for counts with `response.exposure` only; each subject's follow-up time.
    - `status`, [n]: 0 yet to arrive, 1 waiting for an arm, 2 pending, 3 observed, 4 lost.
    - `estimate`, [terms]: the fitted coefficients, in the order of `protocol.terms`.
    - `declined`: in a trial with `screened` only; how many people were declined. They have no rows
      in the arrays above. `screened` [people, covariates] has everybody who came, and `people` [n]
      has each subject's index among them.

    Args:
        scenario: The trial to simulate, in any form that `load_scenario` takes.
        render_mode: "ansi" for text, "rgb_array" for an image, or None.
        observation: "history" is the dict above. "summary", "balance", "prognosis" and "design" are
            flat float32 vectors whose length does not depend on n.
        action: With "arm", an action is an index into `protocol.arms`. "coin" adds one more action,
            which tosses a fair coin. "subset" also adds a fair toss within each smaller set of
            arms. With "probabilities", an action is a weight for each arm. If the scenario has
            `screened`, each kind ends with one more action or weight, which declines the person.
        reward: What a finished design is worth, at the true coefficients. "psi" is minus the
            criterion Ψ. "log" compares log Ψ with that of an even split of every subject.
            "efficiency" runs from 0 to 1, and "loss" is minus the number of subjects wasted.
            "extra_subjects" is minus the number that the planned analysis would need in addition.
        dense: Whether to pay the reward step by step as it changes, and not all at the end.
        failure_price: What each bad outcome costs.
        failures: "all" charges for every bad outcome. "avoidable" charges for those expected beyond
            what each subject's best arm would give.
        guess_price: Each step costs this times the amount by which the likeliest arm's probability
            exceeds a fair coin's.
        **scenario_keys: Keys of the scenario to replace, such as `subjects=50`.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("seqdesign_env:SequentialTrial-v0", scenario="paper-static", subjects=50)
        >>> obs, info = env.reset(seed=0)
        >>> obs, reward, terminated, truncated, info = env.step(1)
        >>> int(obs["subject"]), obs["treatments"].shape
        (11, (50,))
    """

    metadata = {"render_modes": TrialEnvBase.RENDER_MODES, "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike = "paper-static",
        render_mode: str | None = None,
        *,
        observation: str = "history",
        action: str = "arm",
        reward: str = "psi",
        dense: bool = False,
        failure_price: float = 0.0,
        failures: str = "all",
        guess_price: float = 0.0,
        **scenario_keys: Any,
    ) -> None:
        self._configure(
            render_mode,
            scenario,
            scenario_keys,
            observation,
            action,
            Reward(reward, dense, failure_price, failures, guess_price),
        )
        self.observation_space = self._episodes.observation_space
        self.action_space = self._episodes.action_space
        space = self.action_space
        self._action = np.zeros((1, *(space.shape or ())), np.float64 if space.shape else np.int64)
        self._running = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start a trial. Its first n0 subjects are allocated together, by coordinate exchange.

        Args:
            seed: It decides this trial, and those of later resets that are given no seed.
            options: There are none.

        Returns:
            The observation, in which the next subject waits for an arm, and the info.
        """
        self._check_options(options)
        super().reset(seed=None if seed is None else checks.whole("seed", seed, 0))
        self._episodes.start(Streams.draw(self.np_random))
        self._running = True
        return self._episodes.observe(0), self._episodes.info(0, None)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Give the arriving subject an arm.

        Args:
            action: A member of `action_space`.

        Returns:
            The observation, the reward, whether the trial is over, False, and the info. The info
            has `subjects`, `failures`, `stop`, and `psi`, which is 0 until the last step. Under
            limits it also has `action_mask`, which is 1 for each action that is allowed next, and
            `action_replaced`, which is True if this one was not allowed and became a fair toss.
        """
        episodes = self._episodes
        if not self._running:
            self._simulator("step")
            raise ResetNeeded("step() after the trial has ended; call reset() to start another")
        self._action[0] = episodes.actions.checked(action)
        ended, price = episodes.step(self._action)
        self._running = not ended
        reward = episodes.pay(ended).item() if ended or episodes.reward.dense else 0.0
        if not isinstance(price, float):
            reward -= price.item()
        info = episodes.info(0, episodes.simulator.ended if ended else None)
        return episodes.observe(0), reward, ended, False, info

    def action_masks(self) -> Bools:
        """Say which actions are allowed now, in the form that sb3-contrib's `MaskablePPO` asks for.

        Returns:
            True for each allowed action. All are, unless the scenario has `supply` or `screened`.

        Example:
            >>> import gymnasium as gym
            >>> env = gym.make("seqdesign_env:SequentialTrial-v0", initial=0, supply={"treated": 1})
            >>> obs, info = env.reset(seed=0)
            >>> obs, reward, terminated, truncated, info = env.step(1)
            >>> env.unwrapped.action_masks().tolist()
            [True, False]
        """
        self._simulator("action_masks")
        allowed: Bools = self._episodes.masks()[0]
        return allowed

    def history(self) -> dict[str, Any]:
        """The whole trial so far, whichever observation `step` returns.

        Returns:
            A copy of the history observation. A policy can decide from it at any later time.

        Example:
            >>> import gymnasium as gym
            >>> env = gym.make("seqdesign_env:SequentialTrial-v0", observation="balance")
            >>> obs, info = env.reset(seed=0)
            >>> env.unwrapped.history()["covariates"].shape
            (100, 1)
        """
        return self._simulator("history").state.history(0)

    def trial_state(self) -> TrialState:
        """The trial so far, as a planner sees it. It holds nothing of the truth.

        Returns:
            A copy of the state, as a batch of one trial. Its `imagine` makes trials to search on.

        Example:
            >>> import gymnasium as gym
            >>> env = gym.make("seqdesign_env:SequentialTrial-v0")
            >>> obs, info = env.reset(seed=0)
            >>> env.unwrapped.trial_state().imagine(0, copies=32).coefficients.shape
            (32, 3)
        """
        return self._simulator("trial_state").state[np.arange(1)]

    def fork(self, seed: int | None = None, truth: str = "real") -> "SequentialTrialEnv":
        """Copy the environment for a search: the past stays, and the future is new.

        Responses that are still pending are drawn again too. Give `truth="imagined"` for an honest
        search. A search on forks with the real truth can cheat, and so can one on a `deepcopy`,
        which also holds the real future.

        Args:
            seed: The seed of the new future.
            truth: With "imagined", the rest of the episode depends on the history alone, as for
                `TrialState.imagine`. "real" keeps this episode's coefficients, whatever they are.

        Returns:
            An environment at the same subject as this one.

        Example:
            >>> import gymnasium as gym
            >>> env = gym.make("seqdesign_env:SequentialTrial-v0")
            >>> obs, info = env.reset(seed=0)
            >>> fork = env.unwrapped.fork(seed=1, truth="imagined")
            >>> fork.step(0)[4]["subjects"], int(env.unwrapped.history()["subject"])
            (11, 10)
        """
        self._simulator("fork")
        checks.one_of("truth", truth, ["real", "imagined"])
        twin = copy.deepcopy(self)
        twin.np_random = checks.generator(seed, FORK)
        if self._running:
            streams = Streams.draw(twin.np_random)
            twin._episodes.fork(streams, imagined=truth == "imagined")
        return twin

    def render(self) -> Any:
        """Show the allocation so far, and Ψ at the current estimate.

        Returns:
            Text or an image, as `render_mode` says; None if that is None.
        """
        if self.render_mode is None:
            return None
        return render(self._simulator("render").state, self.render_mode)
