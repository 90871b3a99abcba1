"""Speed on one core, as ratios to peers in the same run. With the R peers it takes 15 minutes.

The R packages biasedcoin and carat are timed if Rscript can load them, and skipped otherwise.
"""

import argparse
import functools
import os
import shutil
import subprocess
import time
import warnings
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import gymnasium as gym
import numpy as np
from timing import describe_machine, medians, report, seconds

from planners import (
    Atkinson,
    BackwardInduction,
    Minimisation,
    Myopic,
    OptimalCoin,
    Rollout,
    compare,
    sample_size,
)
from planners.core.catalogue import planner_text
from planners.pricing import radial
from seqdesign_env import load_scenario

ENV = "seqdesign_env:SequentialTrial-v0"
INDOMETHACIN = Path(__file__).parents[1] / "examples" / "indomethacin.toml"
FIVE_BINARY = {
    "subjects": 100,
    "response": {"family": "normal"},
    "covariates": {f"z{k}": {"type": "binary"} for k in range(5)},
}


@functools.cache
def installed(package):
    check = ["Rscript", "-e", f"library({package})"]
    found = shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode
    if args.no_r or not found:
        print(f"Skipping the R package {package}: {'--no-r' if found else 'it is not installed'}")
    return found and not args.no_r


def study(scenario, planner, replicates, **options):
    rules = {"planner": planner}
    return lambda: compare(scenario, rules, replicates, bound=False, progress=False, **options)


def against_r(package, words, scenario, planner, replicates, target, rounds=1):
    """CPU times. The machine's speed drifts, so ours is timed during and after each round of R."""
    work = study(scenario, planner, replicates)
    if not installed(package):
        took = medians(work, rounds=3)[0] / replicates
        return report(f"{planner_text(planner)}, ms a trial", took * 1e3)
    command = ["Rscript", Path(__file__).with_name(f"{package}.R"), *words.split()]
    work()
    ours, theirs = [], []
    for _ in range(rounds):
        with ThreadPoolExecutor(1) as pool:
            peer = pool.submit(subprocess.check_output, command, text=True)
            while wait([peer], timeout=15).not_done:
                ours.append(seconds(work, time.process_time))
        theirs.append(float(peer.result().split()[-1]))
        ours += [seconds(work, time.process_time) for _ in range(3)]
    slow, fast = np.median(theirs) * 1e3, np.median(ours) / replicates * 1e3
    what = f"{package} {words} / {planner_text(planner)}"
    report(what, slow / fast, target, detail=f"{slow:,.2f} ms / {fast:,.3f} ms")


def stepping(env, actions):
    def work():
        env.reset(seed=0)
        for action in actions:
            if env.step(action)[2] is True:
                env.reset()

    return work


def looping(env, policy):
    def work():
        obs, _ = env.reset(seed=0)
        for _ in range(4000):
            obs, _, terminated, truncated, _ = env.step(policy(obs))
            if terminated or truncated:
                obs, _ = env.reset()

    return work


def environments():
    timed = functools.partial(medians, rounds=15, clock=time.process_time)
    rng = np.random.default_rng(0)
    singles, batches = rng.integers(2, size=9000).tolist(), rng.integers(2, size=(455, 1024))
    cart, ours = timed(*(stepping(gym.make(name), singles) for name in ("CartPole-v1", ENV)))
    report("env.step rate / CartPole's", cart / ours, 0.6, detail=f"{9000 / ours:,.0f} steps/s")
    cart, ours = gym.make("CartPole-v1"), gym.make(ENV)
    loops = (
        looping(cart, lambda obs: int(obs[2] + obs[3] > 0)),
        looping(ours, Myopic().bind(ours, 0)),
    )
    cart, ours = timed(*loops)
    report(
        "env.step(policy(obs)) rate / CartPole's",
        cart / ours,
        0.3,
        detail=f"{4000 / ours:,.0f} steps/s",
    )
    vectors = gym.make_vec("CartPole-v1", 1024), gym.make_vec(ENV, 1024, observation="summary")
    cart, ours = timed(*(stepping(env, batches) for env in vectors))
    report(
        "vector step rate / CartPole's",
        cart / ours,
        0.2,
        detail=f"{batches.size / ours:,.0f} steps/s",
    )


def growth():
    for size in (100, 1000):
        scenarios = (load_scenario("paper-static").replace(subjects=n) for n in (size, 10 * size))
        small, large = medians(
            *(study(scenario, Myopic(), 300) for scenario in scenarios), rounds=3
        )
        report(f"myopic time, {10 * size:,} / {size:,} subjects", large / small, 12, at_most=True)


def real_trials():
    logistic = load_scenario("logistic-5")
    medium = logistic.replace(subjects=600)
    works = (study(medium, rule, 200, curves=0) for rule in (Minimisation(), Myopic()))
    counting, fitting = medians(*works, rounds=1)
    report("600 subjects, minimisation time / myopic", counting / fitting, 0.25, at_most=True)
    works = (study(logistic.replace(subjects=n), Atkinson(), 16) for n in (1200, 12_000))
    small, large = medians(*works, rounds=3)
    report("Atkinson time, 12,000 / 1,200 subjects", large / small, 15, at_most=True)

    trials = (
        compare(logistic.replace(subjects=2400, **refit), {"x": Atkinson()}, 64, curves=0).trials
        for refit in ({}, {"refit": {"every": 1}})
    )
    thinned, full = (frame["loss"] for frame in trials)
    change, detail = (
        abs(thinned.mean() - full.mean()),
        f"{thinned.mean():.2f} and {full.mean():.2f}",
    )
    report(
        "loss moved by thinning / its standard error",
        change / full.sem(),
        1,
        at_most=True,
        detail=detail,
    )


def searches():
    """In units of the study that either search stands for."""
    if not INDOMETHACIN.with_suffix(".csv").exists():
        return print("Skipping the searches: run examples/indomethacin.py to export their cohort")
    warnings.filterwarnings("ignore", ".* is separated in")
    cohort = load_scenario(INDOMETHACIN)
    for name, rule, search in [
        ("calibrate", OptimalCoin(2e-4), lambda: OptimalCoin.calibrate(cohort, 0.59)),
        ("sample_size", Atkinson(), lambda: sample_size(cohort, {"x": Atkinson()})),
    ]:
        unit, took = 8 * medians(study(cohort, rule, 125, curves=0), rounds=1)[0], seconds(search)
        report(f"indomethacin, {name} / 1,000 trials", took / unit, detail=f"{took:.0f} s")


def optimal_coin():
    rules = OptimalCoin(9e-4), Rollout(100)
    coin, rollout = medians(*(study("paper-static", rule, 50) for rule in rules), rounds=3)
    detail = f"{coin / 50 * 1e3:.1f} ms / {rollout / 50 * 1e3:.1f} ms"
    report("optimal coin time / rollout M = 100", coin / rollout, 1, at_most=True, detail=detail)
    protocol = load_scenario("linear-5").protocol
    report(
        "linear-5 table, s",
        seconds(lambda: radial.value_table(protocol, 1e-4, 1.0)),
        2,
        at_most=True,
    )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--no-r", action="store_true", help="skip the R peers")
args = parser.parse_args()
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
describe_machine()
environments()
growth()
real_trials()
searches()
optimal_coin()
against_r("carat", "atkinson", FIVE_BINARY, Atkinson(), 2000, 5, rounds=5)
against_r("carat", "minimisation", FIVE_BINARY, Minimisation(), 2000, 4, rounds=15)
against_r("biasedcoin", "myopic", "paper-static", Myopic(), 2000, 1500, rounds=3)
against_r("biasedcoin", "backward 1", "paper-static", BackwardInduction(8), 1, 1, rounds=3)
against_r("biasedcoin", "backward 3", "paper-static", BackwardInduction(3), 100, 5000)
against_r("biasedcoin", "rollout 10", "paper-static", Rollout(10), 300, 50_000)
