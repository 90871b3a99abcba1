"""Trains PPO on a task of the suite, with the same settings for every task, and scores it.

Needs the `rl` extra.
"""

import argparse
import csv
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

import seqdesign_env
from planners import Myopic, score


class NativeEnvs(VecEnv):
    """Gymnasium's vector environment, with Stable-Baselines3's interface."""

    def __init__(self, task, count):
        self.envs = gym.make_vec(task, count, autoreset_mode="SameStep")
        self.returns, self.costs = np.zeros(count), []
        super().__init__(count, self.envs.single_observation_space, self.envs.single_action_space)

    def reset(self):
        first = self._seeds[0]  # Far apart, so that two training seeds share no trials.
        return self.envs.reset(seed=None if first is None else first * self.num_envs)[0]

    def step_async(self, actions):
        self.actions = actions

    def step_wait(self):
        observations, rewards, ended, _, _ = self.envs.step(self.actions)
        self.returns += rewards
        self.costs += (-self.returns[ended]).tolist()
        self.returns[ended] = 0
        return observations, rewards, ended, [{}] * self.num_envs  # No episode is truncated.

    def close(self):
        self.envs.close()

    def get_attr(self, attr_name, indices=None):
        return [getattr(self.envs, attr_name)] * self.num_envs

    def set_attr(self, attr_name, value, indices=None):
        setattr(self.envs, attr_name, value)

    def env_method(self, method_name, *arguments, indices=None, **keywords):
        return [getattr(self.envs, method_name)(*arguments, **keywords)]

    def env_is_wrapped(self, wrapper_class, indices=None):
        return [False] * self.num_envs


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--task", default="seqdesign/Balance-v0", choices=seqdesign_env.TASKS)
parser.add_argument("--steps", type=int, default=2_000_000)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--replicates", type=int, default=2000, help="trials to score on")
parser.add_argument("--curve", type=Path, help="a CSV file for the mean training cost by step")
args = parser.parse_args()

torch.set_num_threads(1)  # The network is too small to gain from more.
native = NativeEnvs(args.task, 256)
model = PPO(
    "MlpPolicy",
    VecNormalize(native, norm_obs=False, gamma=1.0),  # It scales the rewards alone.
    learning_rate=lambda left: 2e-3 * left,
    n_steps=100,
    batch_size=1024,
    n_epochs=4,
    gamma=1.0,
    gae_lambda=0.8,
    seed=args.seed,
)
start = time.perf_counter()
model.learn(args.steps)
print(f"Trained for {model.num_timesteps:,} steps in {time.perf_counter() - start:.0f} s")

for name, rule in {"PPO": model, "myopic": Myopic()}.items():
    row = score(rule, args.task, replicates=args.replicates).iloc[0]
    interval = f"{row.score_low:.3f} to {row.score_high:.3f}"
    print(f"{name}: cost {row.cost:.3f}, score {row.score:.3f} ({interval})")

if args.curve:
    parts = np.array_split(native.costs, 40)
    with args.curve.open("w", newline="") as file:
        rows = [((k + 1) * model.num_timesteps // 40, x.mean()) for k, x in enumerate(parts)]
        csv.writer(file).writerows([("steps", "cost"), *rows])
