"""Our native vector environment, in the form that Stable-Baselines3 trains on.

It needs the `rl` extra.
"""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from seqdesign_env.common.arrays import Array
from seqdesign_env.vector import SequentialTrialVectorEnv


class TrialVecEnv(VecEnv):
    """Many trials in one simulator, as a Stable-Baselines3 `VecEnv`.

    It gives the same steps as that library's `make_vec_env` with the same seed, and is many times
    faster. As there, the info of a finished trial has its `terminal_observation`, and its return
    and length under `episode`. Give it to a model as any other environment::

        PPO("MlpPolicy", TrialVecEnv("seqdesign/Balance-v0", 256), n_steps=100, gamma=1.0)

    Args:
        env_id: A task's ID, or "SequentialTrial-v0".
        num_envs: The number of trials to step together.
        **settings: The environment's arguments, such as `observation="history"`.
    """

    def __init__(self, env_id: str, num_envs: int, **settings: Any) -> None:
        envs = gymnasium.make_vec(env_id, num_envs, autoreset_mode="SameStep", **settings)
        if not isinstance(envs, SequentialTrialVectorEnv):
            raise ValueError(f"{env_id} is not a trial; give one of seqdesign_env.TASKS")
        self._envs, self._start = envs, time.time()
        self._returns, self._lengths = np.zeros(num_envs), np.zeros(num_envs, np.int64)
        # A policy that is bound to this environment reads these.
        self.protocol, self.scenario = envs.protocol, envs.scenario
        self.reward_settings = envs.reward_settings
        self.action_kind, self.observation_kind = envs.action_kind, envs.observation_kind
        super().__init__(num_envs, envs.single_observation_space, envs.single_action_space)

    def history(self) -> dict[str, Any]:
        """The history observation of every trial."""
        return self._envs.history()

    def last_observation(self) -> Any:
        """The observations that `reset` or `step` returned last."""
        return self._envs.last_observation()

    def reset(self) -> Any:
        observations, _ = self._envs.reset(seed=self._seeds, options=self._options[0])
        self._reset_seeds()
        self._reset_options()
        self._returns[:] = self._lengths[:] = 0
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Any, Array, Array, list[dict[str, Any]]]:
        observations, rewards, ended, truncated, batch = self._envs.step(self._actions)
        done = ended | truncated
        self._returns += rewards
        self._lengths += 1
        keys = [key for key in batch if not key.startswith(("_", "final_"))]
        final = batch.get("final_info", batch)
        chosen = (np.where(done, final[key].T, batch[key].T).T for key in keys)
        columns = [x.tolist() if x.ndim == 1 else x for x in chosen]
        rows = zip(*columns, (truncated & ~ended).tolist(), strict=True)
        infos = [dict(zip([*keys, "TimeLimit.truncated"], row, strict=True)) for row in rows]
        for k in np.flatnonzero(done):
            infos[k]["terminal_observation"] = batch["final_obs"][k]
            totals = {"r": self._returns[k].item(), "l": self._lengths[k].item()}
            infos[k]["episode"] = totals | {"t": time.time() - self._start}
        self._returns[done] = self._lengths[done] = 0
        return observations, rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self._envs.close()

    def get_images(self) -> Sequence[Any]:
        return list(self._envs.render() or [None] * self.num_envs)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self._envs, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise NotImplementedError("the trials share their settings; give those to TrialVecEnv")

    def action_masks(self) -> Array:
        """[trials, actions] the actions that are allowed now."""
        return self._envs.action_masks()

    def env_method(
        self, method_name: str, *arguments: Any, indices: Any = None, **keywords: Any
    ) -> list[Any]:
        if method_name == "action_masks":  # This is how sb3-contrib asks for them.
            return list(self.action_masks()[list(self._get_indices(indices))])
        raise NotImplementedError(
            "the trials are not separate environments; call history() for all of them, or use "
            "Stable-Baselines3's make_vec_env"
        )

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        """True for `Monitor` alone, since the infos hold what that wrapper would add."""
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]
