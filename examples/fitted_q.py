"""Learns a policy by fitted Q-iteration with scikit-learn, from randomly allocated trials."""

import argparse
import time

import gymnasium as gym
import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from planners import Myopic, Random, compare

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--scenario", default="paper-static")
parser.add_argument("--trials", type=int, default=1024)
parser.add_argument("--iterations", type=int, default=4)
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()
DISCOUNT = 0.5


class QFunction:
    """One regressor for each arm, with Stable-Baselines3's `predict` so that `compare` takes it."""

    def __init__(self, envs, observations, actions, targets):
        self.observation_space = envs.single_observation_space
        self.regressors = [
            HistGradientBoostingRegressor(random_state=args.seed).fit(
                observations[actions == arm], targets[actions == arm]
            )
            for arm in range(envs.single_action_space.n)
        ]

    def values(self, observations):
        return np.column_stack([model.predict(observations) for model in self.regressors])

    def predict(self, observations, deterministic=True):
        return self.values(observations).argmax(axis=1), None


def collect(envs):
    """(observation, action, reward, next observation, terminated) over one round of trials."""
    envs.action_space.seed(args.seed)
    obs, _ = envs.reset(seed=args.seed)
    steps, terminated = [], np.zeros(envs.num_envs, bool)
    while not terminated.any():
        actions = envs.action_space.sample()
        after, rewards, terminated, _, _ = envs.step(actions)
        steps.append((obs, actions, rewards, after, terminated))
        obs = after
    return map(np.concatenate, zip(*steps, strict=True))


start = time.perf_counter()
settings = {"scenario": args.scenario, "observation": "summary", "reward": "log", "dense": True}
envs = gym.make_vec("seqdesign_env:SequentialTrial-v0", args.trials, **settings)
observations, actions, rewards, afters, ends = collect(envs)
rewards *= 1 + (100 * observations[:, 0]) ** 2  # Late rewards are tiny, but matter as much.
rewards = np.clip(rewards / rewards.std(), -3, 3)

q = QFunction(envs, observations, actions, rewards)
for _ in range(args.iterations - 1):
    targets = rewards + DISCOUNT * ~ends * q.values(afters).max(axis=1)
    q = QFunction(envs, observations, actions, targets)
print(f"Trained on {len(actions):,} steps in {time.perf_counter() - start:.0f} s")

unseen = args.seed + args.trials  # The training environments had the seeds below this.
planners = {"fitted Q": q, "myopic": Myopic(), "random": Random()}
print(compare(args.scenario, planners, replicates=1000, seed=unseen))
