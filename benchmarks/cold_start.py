"""The CPU time of a first run, with no kernel in the cache, against an earlier release's."""

import argparse
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from timing import answering, describe_machine, report

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--released", type=Path, help="a folder that holds an earlier release's source")
args = parser.parse_args()

FIRST_RUN = """
import json, os, time, warnings
os.environ["NUMBA_CACHE_DIR"], name = json.loads(input())
warnings.simplefilter("ignore")
import gymnasium as gym, seqdesign_env

def step(name, **settings):
    env = gym.make(name, **settings)
    env.reset(), env.step(0)
    return env

if name == "every kernel":
    from planners import *
    rules = [Myopic(), BackwardInduction(2), Rollout(2), OptimalCoin(0.001), Minimisation()]
    rules += [Thompson(), PermutedBlocks([2, 4]), MaximalProcedure(), SufficientBalance()]
    compare("paper-static", dict(zip("abcdefghi", rules)), 1)
    survival = {"subjects": 40, "response": {"family": "survival", "follow_up": 1}}
    compare(survival | {"analysis": {"terms": []}}, {"a": Myopic()}, 1)
    compare("logistic-5", {"a": Myopic()}, 1)
    wide = {"subjects": 40, "covariates": {f"z{k}": {"type": "continuous"} for k in range(8)}}
    compare(wide, {"a": OptimalCoin(0.001)}, 2)
    step("seqdesign/Logistic-v0")
    env = step("SequentialTrial-v0", scenario="linear-5", observation="summary")
    Myopic().bind(env)(env.unwrapped.history())
    compare("paper-static", {"a": BalancedCoin()}, 1)
    calendar = {"response": "survival", "calendar": {"accrual": 1, "events": 9}}
    compare(survival | calendar, {"a": Random()}, 1)
    step("seqdesign/Curved-v0")
else:
    step(name)
print(time.process_time())
"""


def cold(source, name):
    with tempfile.TemporaryDirectory() as cache, answering(source, FIRST_RUN) as ask:
        return ask([cache, name])


if hasattr(os, "sched_setaffinity"):  # Both releases share one core, and so its busy spells.
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
describe_machine()
sources = [Path(__file__).parents[1], *filter(None, [args.released])]
if not args.released:
    print("skipped the earlier release: give --released")
for name in ["SequentialTrial-v0", "seqdesign/Balance-v0", "seqdesign/Logistic-v0", "every kernel"]:
    with ThreadPoolExecutor() as pool:
        now, *earlier = pool.map(cold, sources, [name, name])
    report(f"{name}, s", now)
    for then in earlier:
        report("  over the earlier release's", now / then, 1.2, at_most=True)
