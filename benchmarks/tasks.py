"""How fast each task steps, against CartPole and against an earlier release, in CPU time.

The things compared take short turns, so that a busy spell slows them alike.
"""

import argparse
import contextlib
from pathlib import Path

import numpy as np
from timing import answering, describe_machine, report

from seqdesign_env import TASKS

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tasks", nargs="*", default=TASKS, help="by default, all of them")
parser.add_argument("--released", type=Path, help="a folder that holds an earlier release's source")
parser.add_argument("--steps", type=int, default=310, help="of the 1,024 environments")
args = parser.parse_args()

# Asked for an ID, a number of environments and of steps, it gives the seconds that those take.
TIMER = """
import functools, json, sys, time, warnings
import gymnasium as gym, numpy as np, seqdesign_env
warnings.simplefilter("ignore")
generator = np.random.default_rng(0)

@functools.cache
def started(name, count):
    env = gym.make(name) if count == 1 else gym.make_vec(name, count)
    env.reset(seed=0)
    return env, getattr(env, "single_action_space", env.action_space).n

for line in sys.stdin:
    name, count, steps = json.loads(line)
    if name not in gym.registry:
        print("NaN")
        continue
    env, choices = started(name, count)
    actions = generator.integers(choices, size=(steps, count))
    actions = actions if count > 1 else actions.ravel().tolist()
    start = time.process_time()
    for action in actions:
        if env.step(action)[2] is True:
            env.reset()
    print(time.process_time() - start)
"""


def rates(turns, *runs):
    """The steps a second of each run, which is a timer, an ID, a count and the steps in a turn."""
    seconds = np.sum([[timer(question) for timer, *question in runs] for _ in range(turns)], axis=0)
    return [turns * count * steps for *_, count, steps in runs] / seconds


describe_machine()
sources = [Path(__file__).parents[1], *filter(None, [args.released])]
if not args.released:
    print("skipped the earlier release: give --released")
for task in args.tasks:
    with contextlib.ExitStack() as stack:
        timers = [stack.enter_context(answering(source, TIMER)) for source in sources]
        singles = [(timer, task, 1, 300) for timer in timers]
        rates(1, *singles)  # Loads the kernels
        pole, *one = rates(20, (timers[0], "CartPole-v1", 1, 3000), *singles)
        many = rates(args.steps // 10, *((timer, task, 1024, 10) for timer in timers))
    name = task.removeprefix("seqdesign/")
    detail = f"{one[0]:,.0f} steps/s; {many[0]:,.0f} with 1,024"
    report(f"{name}, step / CartPole's", one[0] / pole, detail=detail)
    if np.isfinite(one[1:]).any():
        report(f"{name}, speed-up of a step", one[0] / one[1], 1 / 1.2)
        report(f"{name}, speed-up of 1,024", many[0] / many[1], 1 / 1.2)
