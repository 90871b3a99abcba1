"""One trial, allocated subject by subject with three subjects of lookahead."""

import gymnasium as gym

from planners import BackwardInduction

env = gym.make("seqdesign_env:SequentialTrial-v0", scenario="paper-static", render_mode="ansi")
policy = BackwardInduction(horizon=3).bind(env, seed=0)
obs, info = env.reset(seed=0)
terminated = False
while not terminated:
    obs, reward, terminated, truncated, info = env.step(policy(obs))

print(env.render())
print(f"reward = -Psi at the true coefficients = {reward:.5f}")
