"""What users stored with release 0.1, and the paths that they imported from it."""

import pickle
import subprocess
import sys

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec
from helpers import PLANNERS, ROOT, ZOO, episode

from planners import Minimisation, Myopic, Oracle, compare
from seqdesign_env import load_scenario

STORED = ROOT / "tests" / "stored"


def test_pickled_planners_load_and_keep_their_numbers():
    rules = pickle.loads((STORED / "planners-0.1.pickle").read_bytes())["planners"]
    assert rules["minimisation"] == Minimisation(0.9, {"z": 2}, "variance", ratio=[2, 1])
    assert rules["oracle"] == Oracle(Myopic(), {"z": 1.0})
    assert all(rules[name] == PLANNERS[name] for name in rules.keys() & PLANNERS.keys())
    psi = compare("paper-static", rules, 2, bound=False).trials.groupby("planner").psi.sum()
    released = {
        "myopic": 0.13024546063621473,
        "rollout": 0.1303525903352009,
        "atkinson": 0.13069351625002157,
        "caraee": 0.13460966267602129,
        "minimisation": 0.14969397870240816,
    }
    assert psi[list(released)].to_dict() == pytest.approx(released, rel=1e-12)


def test_pickled_policies_load_with_their_protocols():
    policies = pickle.loads((STORED / "planners-0.1.pickle").read_bytes())["policies"]
    for policy, name in zip(policies, ("binary", "resampled", "normal"), strict=True):
        scenario = load_scenario(ZOO[name])
        assert policy.protocol == scenario.protocol
        obs = episode(scenario)[6][0]
        expected = policy.planner.bind(scenario).decide(obs).probabilities
        assert policy.decide(obs).probabilities.tolist() == expected.tolist()


def test_stored_env_specs_make_the_same_environments():
    *singles, vector = map(
        EnvSpec.from_json, (STORED / "env-specs-0.1.jsonl").read_text().splitlines()
    )
    for spec, released in zip(singles, [-0.06883821713156008, -0.06691149457068302], strict=True):
        env = gym.make(spec)
        steps = env.unwrapped.protocol.subjects - env.unwrapped.protocol.initial
        env.reset(seed=0)
        assert sum(env.step(k % 2)[1] for k in range(steps)) == pytest.approx(released, rel=1e-12)
    assert gym.make_vec(vector).reset(seed=0)[0]["subject"].tolist() == [10] * 3


def test_the_old_paths_of_the_names_that_a_planner_meets():
    script = """
from seqdesign_env.state import TrialState
from seqdesign_env.streams import Streams
from planners.policy import Plan
from planners.benchmark.study import Study
from planners.benchmark import plots
import planners
print([x is getattr(planners, x.__name__.split(".")[-1]) for x in (TrialState, Plan, Study, plots)])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).count("True") == 4
