"""How fast each task steps, against CartPole and against an earlier release, in CPU time."""

import argparse
from pathlib import Path

from timing import describe_machine, report, run_in

from seqdesign_env import TASKS

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--released", type=Path, help="a folder that holds an earlier release's source")
parser.add_argument("--rounds", type=int, default=3, help="the best of these is reported")
args = parser.parse_args()

# Steps a second: of the task, of 1,024 of it, and of CartPole. Null if there is no such task.
RATES = """
import json, sys, time, warnings
import gymnasium as gym, numpy as np, seqdesign_env
warnings.simplefilter("ignore")
name = sys.argv[1]

def single(env, steps):
    start = time.process_time()
    for k in range(steps):
        if env.step(k % env.action_space.n)[2]:
            env.reset()
    return steps / (time.process_time() - start)

def vector(envs, steps):
    actions = np.random.default_rng(0).integers(envs.single_action_space.n, size=(steps, 1024))
    start = time.process_time()
    for row in actions:
        envs.step(row)
    return actions.size / (time.process_time() - start)

if name not in gym.registry:
    sys.exit(print("null"))
env, pole, envs = gym.make(name), gym.make("CartPole-v1"), gym.make_vec(name, 1024)
env.reset(seed=0), pole.reset(seed=0), envs.reset(seed=0)
steps = env.unwrapped.protocol.subjects - env.unwrapped.protocol.initial + 1  # With the reset
single(env, steps)  # Loads the kernels
print(json.dumps([single(env, 1000), vector(envs, steps), single(pole, 10_000)]))
"""


def best(runs):
    return runs[0] and [max(column) for column in zip(*runs, strict=True)]


describe_machine()
sources = [Path(__file__).parents[1], *filter(None, [args.released])]
if not args.released:
    print("skipped the earlier release: give --released")
for task in TASKS:
    turns = [[run_in(source, RATES, task) for source in sources] for _ in range(args.rounds)]
    now, *earlier = map(best, zip(*turns, strict=True))
    name = task.removeprefix("seqdesign/")
    detail = f"{now[0]:,.0f} steps/s; {now[1]:,.0f} with 1,024"
    report(f"{name}, step / CartPole's", now[0] / now[2], detail=detail)
    for then in filter(None, earlier):
        report(f"{name}, speed-up of a step", now[0] / then[0], 5)
        report(f"{name}, speed-up of 1,024", now[1] / then[1], 3)
