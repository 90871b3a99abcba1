"""Scenarios and small drivers that several test files use."""

import json
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import planners
from seqdesign_env import CustomFamily, load_scenario
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial import hindsight
from seqdesign_env.trial.draws import draw_trials

ROOT = Path(__file__).parents[1]
ENV = "seqdesign_env:SequentialTrial-v0"
NAMED = ["paper-static", "paper-dynamic", "logistic-5", "linear-5", "linear-30"]
_HEED_INTERRUPTS = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
"""A background job would otherwise pass on its deafness to them."""
COMMAND = [sys.executable, "-c", f"{_HEED_INTERRUPTS}; from planners.cli import main; main()"]

BINARY = {"type": "binary", "levels": [-1, 1]}
CONTINUOUS = {"type": "continuous"}
SITE = {"type": "categorical", "levels": ["a", "b", "c"]}
NORMAL = {"family": "normal"}
GAMMA = CustomFamily(
    "gamma", np.exp, lambda m: m**2 / 4, lambda u, m: stats.gamma.ppf(u, 4, scale=m / 4)
)


def paper(**settings):
    return load_scenario("paper-static").replace(**settings)


def small(**settings):
    return paper(**{"subjects": 16, "initial": 4} | settings).to_dict()


def patients(count=40):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "site": rng.choice(["a", "b", "c"], count),
            "age": rng.normal(50, 10, count).round(1),
            "treatment": rng.choice(["control", "treated"], count),
            "response": rng.integers(2, size=count),
        }
    )


def _cohort(order):
    cohort = {"data": patients(), "order": order}
    return small(covariates={"site": SITE, "age": CONTINUOUS}, cohort=cohort, truth={"fit": True})


_SKEWED = CONTINUOUS | {"distribution": "gamma", "parameters": {"a": {"first": 1, "last": 3}}}
_THREE = {"arms": ["p", "q", "r"], "truth": {"coefficients": {"treatment[q]": 1}}}
ZOO = {
    "binary": small(),
    "no initial design": small(initial=0),
    "no covariates": small(covariates={}, truth={}),
    "changing law": small(covariates={"z": BINARY | {"probability": {"first": 0, "last": 1}}}),
    "unseen level": small(
        covariates={"z": BINARY, "site": SITE | {"probabilities": [0.5, 0.5, 0]}}
    ),
    "collinear": small(
        covariates={"z": CONTINUOUS, "twin": CONTINUOUS},
        correlation={"covariates": ["z", "twin"], "matrix": [[1, 1], [1, 1]]},
    ),
    "raw units": small(
        initial=0,
        covariates={"z": BINARY, "cost": CONTINUOUS | {"parameters": {"loc": 5e4, "scale": 1e4}}},
    ),
    "separation": small(truth={"coefficients": {"z": 40}}),
    "skewed, wrongly assumed": small(
        covariates={"z": _SKEWED}, truth={"covariates": {"z": {"distribution": "expon"}}}
    ),
    "drawn truth": small(truth={"spread": {"z": 1, "treatment": 1}}),
    "normal": small(response=NORMAL | {"sigma": 3}, initial=0, analysis={"estimate_sigma": True}),
    "count": small(response={"family": "count", "dispersion": 0.5}, dropout=0.1),
    "survival": small(
        response={"family": "survival", "shape": 1.5, "follow_up": {"first": 2, "last": 0.5}},
        delay={"lag": 1},
    ),
    "calendar": small(
        response={"family": "survival", "shape": 1.5},
        calendar={"accrual": 2, "events": 10, "dropout": {"share": 0.2, "by": 1}},
        stopping={"looks": [0.6], "futility": "pocock"},
        analysis={"strata": ["z"]},
    ),
    "exposure": small(
        covariates={"age": CONTINUOUS},
        cohort={"data": patients().assign(years=np.linspace(0.5, 4, 40))},
        response={"family": "count", "exposure": "years"},
        analysis={"estimate_dispersion": True},
        truth={"coefficients": {"treatment": -0.3}, "dispersion": 0.5},
    ),
    "wrong model": small(
        covariates={"z": CONTINUOUS},
        truth={"coefficients": {"z:z": 1, "z:treatment": 1}},
        analysis={"estimand": "difference", "margin": 0.1},
    ),
    "probit": small(response="probit", covariates={"z": CONTINUOUS}, delay={"lag": 1}),
    "doses": small(
        doses=[0, 5, 20], terms=["z", "dose", "dose:dose"], truth={"means": [0.3, 0.5, 0.6]}
    ),
    "unequal variances": small(
        response=NORMAL | {"sigma": [1, 2]},
        truth={"sigma": [1, 3]},
        analysis={"estimate_sigma": True},
        dropout=0.1,
    ),
    "three arms": small(**_THREE),
    "interaction": small(terms=["z", "treatment", "z:treatment"]),
    "factorial": small(arms={"a": ["no", "yes"], "b": ["no", "yes"]}, truth={}, response=NORMAL),
    "D": small(criterion="D"),
    "A": small(criterion="A"),
    "L": small(criterion={"type": "L", "weights": [1, 3]}, **_THREE),
    "G": small(criterion="G", covariates={"z": CONTINUOUS}),
    "resampled": _cohort("resample"),
    "replayed": _cohort("replay"),
    "shuffled": _cohort("shuffle"),
    "lag and dropout": small(delay={"lag": 1}, dropout=0.2),
    "arrivals": small(delay={"arrival_rate": 2, "follow_up": 1.5}),
    "batches": small(batch=5),
    "continuous batches": small(batch=3, covariates={"z": CONTINUOUS}, delay={"lag": 1}),
    "looks": small(stopping={"looks": [0.5, 0.75], "efficacy": "pocock", "futility": "pocock"}),
    "precision": small(stopping={"precision": 0.7}),
    "shortfall": small(shortfall=0.5, batch=3),
    "biased": small(truth={"trend": 1, "selection_bias": 0.5, "coefficients": {"z": 1}}),
    "supply": small(supply={"q": 1, "r": 4}, batch=3, dropout=0.1, **_THREE),
    "screened": small(screened=30, covariates={"z": CONTINUOUS}, delay={"lag": 1}, shortfall=0.3),
    "both limits": small(
        screened=24,
        supply={"treated": 6},
        covariates={"z": BINARY | {"probability": {"first": 0.2, "last": 0.8}}},
        truth={"trend": 1, "coefficients": {"z": 1}},
        stopping={"looks": [0.5], "futility": "pocock"},
    ),
    "refit schedule": small(refit={"every": 2, "growth": 0.3}),
}

PLANNERS = {
    "random": planners.Random(),
    "myopic": planners.Myopic(),
    "backward": planners.BackwardInduction(2, coin="paper", nodes=3),
    "empirical": planners.BackwardInduction(2, "empirical", refit=False, coin=0.8),
    "rollout": planners.Rollout(3, coin=0.9),
    "resampling": planners.Rollout(2, "empirical", coin="paper"),
    "optimal": planners.OptimalCoin(0.01, 0.9, max_states=500),
    "balanced": planners.BalancedCoin(0.7, 0.9),
    "rationing": planners.Rationing(6),
    "atkinson": planners.Atkinson(),
    "caraee": planners.Caraee(),
    "exchange": planners.Exchange(8),
    "blocks": planners.PermutedBlocks(strata=True),
    "efron": planners.Efron(),
    "huhu": planners.HuHu(),
    "posterior": planners.Myopic(posterior=True),
    "posterior coin": planners.OptimalCoin(0.01, max_states=500, posterior=True),
    "thompson": planners.Thompson(),
    "random blocks": planners.PermutedBlocks([12, 24], strata=True),
    "big stick": planners.BigStick(2),
    "maximal": planners.MaximalProcedure(2),
    "walk": planners.BalancingWalk(threshold=2),
}


def slow_if(chosen, items):
    """The items as a test's parameters, with those that are `chosen` marked as slow."""
    return [pytest.param(x, marks=[pytest.mark.slow] * bool(chosen(x))) for x in items]


def planners_for(scenario):
    """Those of `PLANNERS` that do not refuse this scenario."""
    screens = load_scenario(scenario).protocol.screens
    return {k: x for k, x in PLANNERS.items() if not (screens and k in ("empirical", "resampling"))}


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def episode(scenario, planner=None, seed=0, **settings):
    """The (observation, reward, info) of the reset and of every step."""
    if load_scenario(scenario).truth.selection_bias:
        settings = {"action": "probabilities"} | settings
    env = gym.make(ENV, scenario=scenario, **settings)
    policy = (planner or planners.Random()).bind(env, seed)
    obs, info = env.reset(seed=seed)
    steps, terminated = [(obs, 0.0, info)], False
    while not terminated:
        obs, reward, terminated, _, info = env.step(policy(env.unwrapped.history()))
        steps.append((obs, reward, info))
    return steps


def history(count, seed=0, arms=2):
    """z = ±1 for `count` subjects and the arriving one, with their arms and responses."""
    rng = np.random.default_rng(seed)
    return (
        rng.choice([-1, 1], count + 1),
        rng.integers(arms, size=count),
        rng.integers(2, size=count),
    )


def decide(planner, scenario, covariates, treatments, responses=None):
    protocol = load_scenario(scenario).protocol
    responses = np.zeros(len(treatments)) if responses is None else responses
    return planner.bind(protocol, 0).decide(protocol.observe(covariates, treatments, responses))


def run(*words, **options):
    """The command, in a process of its own."""
    return subprocess.run([*COMMAND, *map(str, words)], capture_output=True, text=True, **options)


def assert_same_study(one, other):
    pd.testing.assert_frame_equal(one.trials, other.trials, check_exact=True)
    pd.testing.assert_frame_equal(one.curves, other.curves, check_exact=True)


def log_bounds(scenario, replicates, seed=0, sizes=None):
    """The bound on log Ψ in a study's trials. Unlike their efficiency, it is not clipped."""
    scenario = load_scenario(scenario)
    draws = draw_trials(scenario, Streams.of_replicates(seed, 0, replicates))
    sizes = np.full(replicates, scenario.protocol.subjects) if sizes is None else np.array(sizes)
    return hindsight.log_bound(scenario.protocol, draws, hindsight.responders(draws, sizes))
