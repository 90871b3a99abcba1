"""The native vector environment: many trials in one simulator."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Array, Bools, Floats
from seqdesign_env.common.streams import Streams
from seqdesign_env.episodes.base import TrialEnvBase
from seqdesign_env.episodes.rendering import render
from seqdesign_env.scenario.scenario import ScenarioLike
from seqdesign_env.trial.rewards import Reward

_ALL = slice(None)


class SequentialTrialVectorEnv(TrialEnvBase, VectorEnv[Any, Any, Any]):
    """Many trials that step together in one simulator. `gymnasium.make_vec` makes this one.

    It equals a `SyncVectorEnv` of `SequentialTrialEnv` step for step, and is much faster.

    Args:
        num_envs: The number of trials.
        render_mode: "ansi" for text, "rgb_array" for images, or None.
        autoreset_mode: When a finished trial is replaced, as one of Gymnasium's `AutoresetMode`.
        max_episode_steps: Truncate a trial after this many steps, as Gymnasium's `TimeLimit` does.
        scenario: The trial to simulate, in any form that `load_scenario` takes.
        observation: The form of the observation; see `SequentialTrialEnv` for this and the rest.
        action: The kind of action.
        reward: What a finished design is worth.
        dense: Whether to pay the reward step by step.
        failure_price: What each bad outcome costs.
        failures: Which bad outcomes are charged for.
        guess_price: What a predictable allocation costs.
        **scenario_keys: Keys of the scenario to replace, such as `subjects=50`.

    Example:
        >>> import gymnasium as gym
        >>> envs = gym.make_vec("seqdesign_env:SequentialTrial-v0", 3)
        >>> obs, info = envs.reset(seed=0)
        >>> obs, rewards, terminated, truncated, info = envs.step([0, 1, 1])
        >>> obs["treatments"][:, 10].tolist()
        [0, 1, 1]
    """

    metadata = {"render_modes": TrialEnvBase.RENDER_MODES, "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        *,
        scenario: ScenarioLike = "paper-static",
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
        self.num_envs = checks.whole("num_envs", num_envs, 1, 1_000_000)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self.single_observation_space = self._episodes.observation_space
        self.single_action_space = self._episodes.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._generators: dict[int, np.random.Generator] = {}
        self._limit = self.protocol.people + 1
        if max_episode_steps not in (None, -1):
            steps = checks.whole("max_episode_steps", max_episode_steps, 1)
            self._limit = self.protocol.initial + steps

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        """Start new trials.

        Args:
            seed: A seed for each trial, or one number s, which stands for s, s + 1 and so on.
            options: `{"reset_mask": mask}` restarts only the trials where the mask is True.

        Returns:
            The observations and the infos.
        """
        self._check_options(options, "reset_mask")
        count = self.num_envs
        seeds: list[int | None]
        if seed is None or isinstance(seed, Sequence | np.ndarray):
            seeds = [None] * count if seed is None else list(seed)
        else:
            seeds = [checks.whole("seed", seed, 0) + k for k in range(count)]
        chosen = np.asarray((options or {}).get("reset_mask", np.ones(count, np.bool_)))
        if (
            len(seeds) != count
            or chosen.shape != (count,)
            or chosen.dtype != bool
            or not chosen.any()
        ):
            raise ValueError(
                f"a list of seeds, or a boolean reset_mask with a True, needs {count} entries"
            )
        if not self._generators and not chosen.all():
            raise ResetNeeded("the first reset() must start every trial; leave out reset_mask")
        self._generators |= {
            k: checks.generator(seeds[k])
            for k in np.flatnonzero(chosen).tolist()
            if seeds[k] is not None or k not in self._generators
        }
        super().reset(seed=None if seeds[0] is None or not chosen[0] else int(seeds[0]))
        self._start(chosen)
        return self._observe(), self._infos(chosen, None)

    def step(self, actions: Array) -> tuple[Any, Floats, Bools, Bools, dict[str, Any]]:
        """Give each trial's arriving subject its arm.

        Args:
            actions: One action for each trial.

        Returns:
            The observations, rewards, terminations, truncations and infos.
        """
        episodes = self._episodes
        finished = self._simulator("step").ended | self._truncated()
        restart = finished.any()
        if restart and self.autoreset_mode == AutoresetMode.DISABLED:
            raise ResetNeeded("step() after a trial has ended; call reset() with a reset_mask")
        _, prices = episodes.step(episodes.actions.checked_batch(actions, finished))
        if restart:
            self._start(finished)
        ended, truncated = episodes.simulator.ended, self._truncated()
        paid = episodes.account.paid.copy() if restart else None
        rewards = episodes.pay(bool(ended.any())) - prices
        if paid is not None:  # A trial that has just restarted is paid nothing until it steps.
            rewards[finished] = 0.0
            episodes.account.paid[finished] = paid[finished]
        final, done = {}, ended | truncated
        shown = ended if done.any() else None
        if shown is not None and self.autoreset_mode == AutoresetMode.SAME_STEP:
            final, shown = self._final(done, ended), None
            self._start(done)
        infos = final | self._infos(np.ones(self.num_envs, np.bool_), shown)
        return self._observe(), rewards, ended, truncated, infos

    def action_masks(self) -> Bools:
        """Say which actions each trial allows now.

        Returns:
            [trials, actions], True where allowed. A trial that is over allows every action.

        Example:
            >>> import gymnasium as gym
            >>> envs = gym.make_vec("seqdesign_env:seqdesign/Screening-v0", 2)
            >>> obs, info = envs.reset(seed=0)
            >>> envs.unwrapped.action_masks().shape
            (2, 4)
        """
        self._simulator("action_masks")
        return self._episodes.masks()

    def history(self) -> dict[str, Any]:
        """Every trial so far, whichever observation `step` returns.

        Returns:
            A copy of the history observation, with a leading axis for the trials.

        Example:
            >>> import gymnasium as gym
            >>> envs = gym.make_vec("seqdesign_env:seqdesign/Small-v0", 4)
            >>> obs, info = envs.reset(seed=0)
            >>> envs.unwrapped.history()["treatments"].shape
            (4, 20)
        """
        return self._simulator("history").state.history()

    def render(self) -> Any:
        """Show each trial's allocation so far.

        Returns:
            A text or an image for each trial, as `render_mode` says; None if that is None.
        """
        if self.render_mode is None:
            return None
        state = self._simulator("render").state
        return tuple(render(state[k : k + 1], self.render_mode) for k in range(self.num_envs))

    def _truncated(self) -> Bools:
        truncated: Bools = self._episodes.simulator.state.arrivals >= self._limit
        return truncated

    def _observe(self) -> Any:
        batch = self._episodes.observe(_ALL)
        return dict(batch) if isinstance(batch, dict) else batch

    def _start(self, trials: Bools) -> None:
        generators = (self._generators[k] for k in np.flatnonzero(trials).tolist())
        self._episodes.start(Streams.draw_each(generators), trials)

    def _infos(self, present: Bools, ended: Bools | None) -> dict[str, Any]:
        """Gymnasium's form: beside each key, a mask `_key` of the trials that are `present`."""
        infos, everyone = {}, present.all()
        for key, values in self._episodes.info(_ALL, ended).items():
            infos[key] = values.copy() if everyone else (values.T * present).T.copy()
            infos[f"_{key}"] = present.copy()
        return infos

    def _final(self, done: Bools, ended: Bools) -> dict[str, Any]:
        """The last observations and info of trials that are about to be replaced."""
        batch = self._episodes.observe(_ALL)
        last = np.full(self.num_envs, None, object)
        for k in np.flatnonzero(done):
            last[k] = (
                type(batch)({key: x[k] for key, x in batch.items()})
                if isinstance(batch, dict)
                else batch[k]
            )
        return {
            "final_obs": last,
            "_final_obs": done.copy(),
            "final_info": self._infos(done, ended),
            "_final_info": done.copy(),
        }
