import bwd
import numpy as np
import oracle
import pytest
import smallerize
from helpers import BINARY, CONTINUOUS, NORMAL, SITE, decide, episode, history, paper

from planners import (
    Atkinson,
    BalancingWalk,
    Caraee,
    Efron,
    HuHu,
    Minimisation,
    PermutedBlocks,
    Random,
    compare,
)
from planners.balancing_walk import unit_profiles
from seqdesign_env import load_scenario

TWO = paper(initial=0, covariates={"z": BINARY, "site": SITE}, truth={}, response=NORMAL)
THREE = TWO.replace(arms=list("pqr"))
# The arriving subject is (1, a). Counts: overall 2:3; z margin 2:1; site margin 1:2; stratum 1:0.
PAST = {"z": [1, 1, 1, -1, -1, 1], "site": list("abcaaa")}, [0, 0, 1, 1, 1]


@pytest.mark.parametrize(
    ("planner", "expected"),
    [
        (Random(ratio=[3, 1]), 0.75),
        (Efron(), 2 / 3),
        (Efron(0.9, strata=True), 0.1),
        (Efron(0.9, strata=["site"]), 0.9),
        (Efron(0.9, ratio=[2, 3]), 0.4),  # On target, so the coin follows the ratio.
        (PermutedBlocks(8), 2 / 3),
        (PermutedBlocks(6), 1),
        (PermutedBlocks(4, strata=True), 1 / 3),
        (PermutedBlocks(9, ratio=[1, 2]), 1 / 4),
        (Minimisation(), 0.5),  # Ranges of 2 + 0 against 0 + 2: a site counts once, not by level.
        (Minimisation(weights={"z": 2}), 0.2),
        (Minimisation(0.9, factors=["site"]), 0.9),
        (HuHu(overall=0.5, stratum=0.1), 0.85),
        (HuHu(overall=0.1, stratum=0.5), 0.15),
    ],
    ids=str,
)
def test_worked_cases(planner, expected):
    assert decide(planner, TWO, *PAST).probabilities == pytest.approx([expected, 1 - expected])


def test_range_and_variance_can_disagree():
    past = {"z": [1, 1, 1, -1, 1], "site": list("bbbaa")}, [0, 0, 0, 1]
    rules = Minimisation(measure="range"), Minimisation(measure="variance")
    assert [decide(rule, TWO, *past).values.tolist() for rule in rules] == [[4, 4], [8, 4]]


def test_cut_points_put_a_value_at_the_cut_in_the_upper_level():
    scenario, past = paper(covariates={"z": CONTINUOUS}), ({"z": [64.9, 70, 65]}, [0, 1])
    assert decide(Minimisation(1, cuts={"z": [65]}), scenario, *past).action == 0
    assert decide(Minimisation(1, cuts={"z": [66]}), scenario, *past).action == 1


@pytest.mark.parametrize("measure", ["range", "variance"])
@pytest.mark.parametrize("ratio", [(1, 1, 1), (1, 2, 3)])
def test_minimisation_matches_smallerize(measure, ratio):
    rng = np.random.default_rng(0)
    factors = [smallerize.Factor("z", [-1, 1], 1.37), smallerize.Factor("site", list("abc"), 1.0)]
    arms = [smallerize.Arm(name, part) for name, part in zip("pqr", ratio, strict=True)]
    peer = smallerize.Minimizer(
        factors, arms, measure, "weighted_sum", probability_method="biased_coin", preferred_p=0.7
    )
    planner, compared = Minimisation(0.7, {"z": 1.37}, measure, ratio=ratio), 0
    z, site, t = rng.choice([-1, 1], 40), rng.choice(list("abc"), 40), rng.integers(3, size=40)
    for i in range(40):
        subject = {"z": z[i], "site": site[i]}
        ours = decide(planner, THREE, {"z": z[: i + 1], "site": site[: i + 1]}, t[:i])
        totals = peer.get_new_total_imbalances(subject)
        assert ours.values == pytest.approx([totals[name] for name in "pqr"])
        if np.diff(np.sort(ours.values))[0] > 1e-9:  # The peer breaks ties by a draw.
            chances = peer.get_arm_probability(totals)
            assert ours.probabilities == pytest.approx([chances[name] for name in "pqr"])
            compared += 1
        peer.add_existing_participant(subject, "pqr"[t[i]])
    assert compared > 20


@pytest.mark.parametrize("ratio", [(1, 1), (3, 1)])
def test_the_balancing_walk_matches_bwd(ratio, monkeypatch):
    protocol = load_scenario("linear-5").protocol
    z = np.random.default_rng(0).normal(size=(80, 5)) * 0.3
    q, planner = ratio[1] / sum(ratio), BalancingWalk(0.8, ratio=ratio)
    peer, restarts = bwd.BWD(100, 6, q=q, intercept=False, phi=0.8), set()
    for i, x in enumerate(unit_profiles(protocol, z)):
        past = {f"z{k + 1}": z[: i + 1, k] for k in range(5)}, [1] * i
        chance = decide(planner, "linear-5", *past).probabilities[1]
        for shift, arm in [(1e-9, 0), (-1e-9, 1)]:  # The peer's coin must turn at our probability.
            kept = peer.w_i.copy(), peer.iterations, peer.alpha
            monkeypatch.setattr(np.random, "rand", lambda u=chance + shift: u)
            assert peer.assign_next(x) == arm
            if arm == 0:
                peer.w_i, peer.iterations, peer.alpha = kept
        restarts.add(peer.alpha)
    assert len(restarts) > 1


def test_atkinsons_rule_matches_its_formula():
    z, t, y = history(25, arms=3)
    trial = oracle.Trial(lambda z, arm: [1, z, arm == 1, arm == 2], arms=3)
    beta = oracle.fit(trial.rows(z, t), y)
    c, new = trial.covariance(trial.rows(z, t), beta), np.array(trial.rows([z[-1]] * 3, range(3)))
    d = oracle.weights(new, beta) * np.diag(
        new @ c[:, 2:] @ np.linalg.inv(c[2:, 2:]) @ c[2:] @ new.T
    )
    scenario = paper(arms=list("pqr"), truth={})
    assert decide(Atkinson(), scenario, {"z": z}, t, y).probabilities == pytest.approx(d / d.sum())
    for good, chance in enumerate([1 - oracle.expit(new @ beta), oracle.expit(new @ beta)]):
        ethical = decide(Caraee(2), scenario.replace(response={"good": good}), {"z": z}, t, y)
        assert ethical.probabilities == pytest.approx(chance * d**2 / np.sum(chance * d**2))


@pytest.mark.parametrize("kind", [Efron, Minimisation, HuHu])
def test_the_ratio_applies_to_the_imbalance_and_a_higher_probability_balances_better(kind):
    treatments = episode(THREE.replace(subjects=300), kind(0.8, ratio=[1, 2, 3]))[-1][0][
        "treatments"
    ]
    assert np.bincount(treatments) == pytest.approx([50, 100, 150], abs=4)
    rules = {str(p): kind(p) for p in (0.5, 0.7, 1)}
    assert compare(TWO, rules, 100).summary().imbalance_overall.is_monotonic_decreasing
    with pytest.raises(ValueError, match="would favour a worse one"):
        kind(0.3).bind(TWO)


def test_the_walk_and_the_blocks_keep_a_ratio_of_three_arms():
    blocks = episode(THREE.replace(subjects=60), PermutedBlocks(6, ratio=[1, 2, 3]))[-1][0]
    assert (np.sort(blocks["treatments"].reshape(-1, 6)) == [0, 1, 1, 2, 2, 2]).all()
    first = decide(BalancingWalk(ratio=[1, 2, 3]), THREE, {"z": [1], "site": ["a"]}, [])
    assert first.probabilities == pytest.approx([1 / 6, 2 / 6, 3 / 6])


def test_imbalance_measures():
    columns, arms = PAST[0], iter([*PAST[1], 0])
    scenario = TWO.replace(subjects=6, cohort={"data": columns, "order": "replay"})
    trial = compare(scenario, {"scripted": lambda obs: next(arms)}, 1).trials.iloc[0]
    assert trial.imbalance_overall == 0
    assert trial.imbalance_marginal == (2 + 2 + 0 + 1 + 1) / 5
    assert trial.imbalance_stratum == (2 + 1 + 1 + 2) / 4


@pytest.mark.parametrize(
    ("planner", "message"),
    [
        (Minimisation(factors=["z", "z"]), "'z' twice"),
        (Minimisation(weights={"sit": 1}), "Did you mean 'site'"),
        (Minimisation(factors=False), "nothing to balance"),
        (Minimisation(cuts={"site": [1]}), "continuous factor"),
        (Efron(ratio=[1, 2, 3]), "ratio must list 2"),
        (Efron(ratio=[1, 0]), "ratio must be a finite number, above 0"),
        (PermutedBlocks(5), "size 5 cannot hold the ratio 1:1"),
    ],
)
def test_bad_settings_are_named(planner, message):
    with pytest.raises(ValueError, match=message):
        planner.bind(TWO)
