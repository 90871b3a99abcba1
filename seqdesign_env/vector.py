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
from seqdesign_env.episodes.actions import checked_action
from seqdesign_env.episodes.base import TrialEnvBase
from seqdesign_env.episodes.rendering import render

_ALL = slice(None)


class SequentialTrialVectorEnv(TrialEnvBase, VectorEnv[Any, Any, Any]):
    """`num_envs` trials, equal step for step to a `SyncVectorEnv` of `SequentialTrialEnv`.

    It takes the single environment's arguments, and any of Gymnasium's autoreset modes.
    """

    metadata = {"render_modes": TrialEnvBase.RENDER_MODES, "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **settings: Any,
    ) -> None:
        self._configure(render_mode, settings)
        self.num_envs = checks.whole("num_envs", num_envs, 1, 1_000_000)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self.single_observation_space = self._episodes.observation_space
        self.single_action_space = self._episodes.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._generators: dict[int, np.random.Generator] = {}

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        """Start new trials. An int seed gives seed, seed + 1, …; `reset_mask` picks which ones."""
        count = self.num_envs
        seeds: list[int | None]
        if seed is None or isinstance(seed, Sequence | np.ndarray):
            seeds = [None] * count if seed is None else list(seed)
        else:
            seeds = list(range(first := checks.whole("seed", seed, 0), first + count))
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
        self._start(chosen)
        return self._episodes.observe(_ALL), self._infos(chosen, None)

    def step(self, actions: Array) -> tuple[Any, Floats, Bools, Bools, dict[str, Any]]:
        """Give each trial's arriving subject its arm."""
        if not self._generators:
            raise ResetNeeded("step() before reset(); call reset() first")
        episodes = self._episodes
        everyone = np.ones(self.num_envs, np.bool_)
        finished = episodes.simulator.ended
        restart = finished.any()
        if restart and self.autoreset_mode == AutoresetMode.DISABLED:
            raise ResetNeeded("step() after a trial has ended; call reset() with a reset_mask")
        episodes.simulator.step(self._checked(actions, finished))
        if restart:
            self._start(finished)
        ended = episodes.simulator.ended
        rewards, final = episodes.pay(ended), {}
        shown = ended if ended.any() else None
        if shown is not None and self.autoreset_mode == AutoresetMode.SAME_STEP:
            final, shown = self._final(ended), None
            self._start(ended)
        return (
            episodes.observe(_ALL),
            rewards,
            ended,
            ~everyone,
            final | self._infos(everyone, shown),
        )

    def render(self) -> Any:
        """One frame for each trial."""
        if self.render_mode is None:
            return None
        if not self._generators:
            raise ResetNeeded("render() before reset(); call reset() first")
        state = self._episodes.simulator.state
        return tuple(render(state[k : k + 1], self.render_mode) for k in range(self.num_envs))

    def _checked(self, actions: Array, ignored: Bools) -> Array:
        given = np.asarray(actions)
        arms = self.protocol.arms
        if (
            given.shape != (self.num_envs,)
            or given.dtype.kind not in "iub"
            or np.ma.is_masked(actions)
        ):
            raise ValueError(
                f"actions must be {self.num_envs} whole numbers, not {given.dtype} of shape "
                f"{given.shape}"
            )
        checked = given.astype(np.int64)
        faulty = ((checked < 0) | (checked >= len(arms))) & ~ignored
        if faulty.any():
            index = faulty.argmax()
            checked_action(given[index].item(), arms, f" for environment {index}")
        return checked

    def _start(self, trials: Bools) -> None:
        keys = [Streams.draw(self._generators[k]).keys for k in np.flatnonzero(trials).tolist()]
        self._episodes.start(Streams(np.concatenate(keys)), trials)

    def _infos(self, present: Bools, ended: Bools | None) -> dict[str, Any]:
        infos = {}
        for key, values in self._episodes.info(_ALL, ended).items():
            infos[key] = values * present
            infos[f"_{key}"] = present.copy()
        return infos

    def _final(self, ended: Bools) -> dict[str, Any]:
        """The last observations and info of trials that are about to be replaced."""
        batch = self._episodes.observe(_ALL)
        last = np.full(self.num_envs, None, object)
        for k in np.flatnonzero(ended):
            last[k] = (
                {key: x[k] for key, x in batch.items()} if isinstance(batch, dict) else batch[k]
            )
        return {
            "final_obs": last,
            "_final_obs": ended.copy(),
            "final_info": self._infos(ended, ended),
            "_final_info": ended.copy(),
        }
