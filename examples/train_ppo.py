"""Trains PPO on the summary observation, and compares it with the planners on unseen trials.

Needs the `rl` extra.
"""

import argparse
import time

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from planners import Agent, Atkinson, Myopic, Random, compare

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--scenario", default="paper-static")
parser.add_argument("--steps", type=int, default=200_000)
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()

torch.set_num_threads(1)  # The network is too small to gain from more.
settings = {"scenario": args.scenario, "observation": "summary", "reward": "log", "dense": True}
envs = make_vec_env("seqdesign_env:SequentialTrial-v0", 16, args.seed, env_kwargs=settings)

# An allocation pays off at once, and later subjects mostly add noise: hence the short horizon.
envs = VecNormalize(envs, norm_obs=False, gamma=0.5)
model = PPO("MlpPolicy", envs, gamma=0.5, n_steps=256, batch_size=256, seed=args.seed)
start = time.perf_counter()
model.learn(args.steps)
print(f"Trained for {args.steps:,} steps in {time.perf_counter() - start:.0f} s")

planners = {
    "PPO": model,
    "PPO, sampled": Agent(model, deterministic=False),
    "myopic": Myopic(),
    "Atkinson": Atkinson(),
    "random": Random(),
}
print(compare(args.scenario, planners, replicates=1000, seed=args.seed + 1000))
