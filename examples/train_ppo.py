"""Trains PPO on a task, with the same settings for every task, and then saves and scores it.

A task with limits gets sb3-contrib's MaskablePPO, which never takes an action that is not allowed.
Needs the `rl` extra.
"""

import argparse
import csv
import time
from pathlib import Path

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import seqdesign_env
from planners import Myopic, score
from seqdesign_env.sb3 import TrialVecEnv

TRIALS = 256  # That step together


def train(envs, steps, seed, **policy_settings):
    """The trained model, and the cost of each training trial in the order that they ended."""
    torch.set_num_threads(1)  # The network is too small to gain from more.
    model = (MaskablePPO if envs.protocol.limits else PPO)(
        "MlpPolicy" if envs.observation_space.shape else "MultiInputPolicy",
        VecNormalize(envs, norm_obs=False, gamma=1.0),  # It scales the rewards alone.
        learning_rate=lambda left: 2e-3 * left,
        n_steps=100,
        batch_size=1024,
        n_epochs=4,
        gamma=1.0,
        gae_lambda=0.8,
        policy_kwargs=policy_settings,
        seed=seed,
    )
    envs.seed(seed * envs.num_envs)  # Far apart, so that two training seeds share no trials.
    costs = []

    def note_costs(variables, _):
        ended = np.flatnonzero(variables["dones"])
        costs.extend(-variables["infos"][k]["episode"]["r"] for k in ended)
        return True

    start = time.process_time()
    model.learn(steps, note_costs)
    minutes = (time.process_time() - start) / 60
    print(f"Trained for {model.num_timesteps:,} steps in {minutes:.1f} CPU minutes")
    return model, costs


def main(description=__doc__, observation=None, **policy_settings):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--task", default="seqdesign/Balance-v0", choices=seqdesign_env.TASKS)
    parser.add_argument("--observation", default=observation, help='"history" for the raw track')
    parser.add_argument("--steps", type=int, default=2_000_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replicates", type=int, default=2000, help="trials to score on")
    parser.add_argument("--out", type=Path, default="ppo.zip", help="where to save the model")
    parser.add_argument("--curve", type=Path, help="a CSV file for the mean training cost by step")
    args = parser.parse_args()

    settings = {"observation": args.observation} if args.observation else {}
    envs = TrialVecEnv(args.task, TRIALS, **settings)
    model, costs = train(envs, args.steps, args.seed, **policy_settings)
    model.save(args.out)
    print(f"Saved it as {args.out}, which {type(model).__name__}.load reads")

    for name, rule in {"PPO": model, "myopic": Myopic()}.items():
        row = score(rule, args.task, replicates=args.replicates).iloc[0]
        interval = f"{row.score_low:.3f} to {row.score_high:.3f}"
        print(f"{name}: cost {row.cost:.3f}, score {row.score:.3f} ({interval})")

    if args.curve:
        parts = np.array_split(costs, 40)
        with args.curve.open("w", newline="") as file:
            rows = [((k + 1) * model.num_timesteps // 40, x.mean()) for k, x in enumerate(parts)]
            csv.writer(file).writerows([("steps", "cost"), *rows])


if __name__ == "__main__":
    main()
