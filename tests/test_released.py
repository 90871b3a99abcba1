"""What users stored with earlier releases, and the paths that they imported from them."""

import importlib
import pickle
import shutil
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from helpers import PLANNERS, ROOT, ZOO, episode

import planners
from planners import BalancedCoin, Minimisation, Myopic, Oracle, Rollout, compare, load_study
from planners.core import moved as planners_moved
from seqdesign_env import load_scenario
from seqdesign_env.compat import moved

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


@pytest.mark.slow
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


def test_every_old_path_gives_the_module_itself():
    for package, paths in (("seqdesign_env", moved.MOVED), ("planners", planners_moved.MOVED)):
        for old, new in paths.items():
            module = importlib.import_module(f"{package}.{new}")
            assert importlib.import_module(f"{package}.{old}") is module


TIGHTER = 2e-5  # The share by which a tighter bound has lowered a loss


def rest_of_episode(env):
    total, steps, ended = 0.0, 0, False
    while not ended:
        _, reward, ended, _, _ = env.step(steps % 2)
        total, steps = total + reward, steps + 1
    return total


def test_objects_pickled_by_release_0_2_carry_on_with_their_numbers():
    stored = pickle.loads((STORED / "objects-0.2.pickle").read_bytes())
    returns = [-3.0847911469979596, -5.487706040154258, 0.010711340296237104]
    assert list(map(rest_of_episode, stored["envs"])) == pytest.approx(returns, rel=TIGHTER)
    assert stored["vector"].step(np.array([1, 1, 0]))[1] == pytest.approx([-0.1500195038953698] * 3)

    history = {"z": [0.1, -1, 0.5, 2, 0.3, -0.4]}, [0, 1, 1, 0, 1], [0.2, 0.5, 1, 0.1, 0.7]
    obs = stored["policy"].protocol.observe(*history, events=[1, 1, 0, 1, 1])
    assert stored["policy"].decide(obs).probabilities == pytest.approx([0.95561476, 0.04438524])
    assert stored["study"].summary().psi.item() == pytest.approx(0.1893631333852991 / 3)

    study = compare("paper-static", stored["planners"], 2, bound=False)
    released = {
        "backward": 0.13005569328871414,
        "bigstick": 0.13482636195372882,
        "blocks": 0.13151046820242127,
        "maximal": 0.13056605432719454,
        "optimal": 0.13007048875874322,
        "rollout": 0.1303525903352009,
        "sufficient": 0.13273703410244114,
        "thompson": 0.3795061076000271,
    }
    assert study.trials.groupby("planner").psi.sum().to_dict() == pytest.approx(released, rel=1e-9)


def test_env_specs_of_release_0_2_make_the_same_environments():
    specs = map(EnvSpec.from_json, (STORED / "env-specs-0.2.jsonl").read_text().splitlines())
    for spec, released in zip(specs, [-3.0, -2.876638026870848, -0.01947139364440642], strict=True):
        env = gym.make(spec)
        env.reset(seed=0)
        assert rest_of_episode(env) == pytest.approx(released, rel=TIGHTER)


def test_what_release_0_3_stored_carries_on_with_its_numbers():
    stored = pickle.loads((STORED / "objects-0.3.pickle").read_bytes())
    returns = [-9.086463365822059, -50.41388612680716, -0.6067459362126189]
    assert list(map(rest_of_episode, stored["envs"])) == pytest.approx(returns, rel=1e-7)
    rewards = sum(stored["vector"].step(np.array([1, 1, k % 3]))[1] for k in range(25))
    assert rewards == pytest.approx([-20.0051426298829, -23.6051390298858, -5.601835939092797])
    obs = stored["policy"].protocol.observe({"z": [1, -1, 1]}, [0, 1], [1, 0])
    assert stored["policy"].decide(obs).values == pytest.approx([0.04975222997136595] * 2)
    study = compare("paper-static", stored["planners"], 2, bound=False)
    released = {"backward": 0.130055693288, "balanced": 0.135243807107, "rollout": 0.130352590335}
    assert study.trials.groupby("planner").psi.sum().to_dict() == pytest.approx(released, rel=1e-9)

    specs = map(EnvSpec.from_json, (STORED / "env-specs-0.3.jsonl").read_text().splitlines())
    for spec, released in zip(specs, [-3.2613372496244972, -102.61976692720421], strict=True):
        env = gym.make(spec)
        env.reset(seed=0)
        assert rest_of_episode(env) == pytest.approx(released, rel=1e-7)


def test_a_tasks_study_from_release_0_3_can_be_extended(tmp_path):
    folder = shutil.copytree(STORED / "task-0.3", tmp_path / "study")
    stored, rules = load_study(folder), {"rollout": Rollout(2), "balanced": BalancedCoin()}
    longer = compare("Small-v0", rules, 6, out=folder, stress=True, curves=1)
    assert longer.trials.query("replicate < 4").psi.tolist() == stored.trials.psi.tolist()


def test_a_scenario_and_its_study_from_release_0_2_open_whole():
    study = load_study(STORED / "margin-0.2")
    assert study.scenario.protocol == load_scenario(STORED / "format-1-0.2.toml").protocol
    assert study.summary().loc[["random", "blocks"], ["loss", "power"]].notna().all(axis=None)
    assert len(study.trials) == 8


def test_the_old_benchmark_package_does_not_hide_the_function():
    from planners.benchmark.study import Study

    assert planners.benchmark.study.Study is Study
    assert (
        len(planners.benchmark({"fair": planners.Random()}, ["linear-5"], replicates=4).table) == 1
    )


def test_a_note_that_release_0_3_pickled_as_a_detail_opens_as_text():
    stored = b"\x80\x02cseqdesign_env.common.text\nDetail\nX\x05\x00\x00\x00words\x85\x81."
    assert pickle.loads(stored) == "words"
