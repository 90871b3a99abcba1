"""The final analysis, sample size and the re-randomisation test."""

import itertools

import numpy as np
import oracle
import pytest
import scipy.stats
import statsmodels.api as sm
from helpers import CONTINUOUS, NORMAL, SITE, ZOO, episode, paper
from scipy.special import ndtr

from planners import (
    Atkinson,
    Myopic,
    PermutedBlocks,
    Random,
    compare,
    rerandomisation_test,
    sample_size,
)
from seqdesign_env.scenario.history import OBSERVED
from seqdesign_env.trial.replay import state_of

MIXED = {"covariates": {"z": CONTINUOUS, "site": SITE}, "dropout": 0.1}


@pytest.mark.parametrize(
    ("settings", "fit"),
    [
        ({}, lambda y, x: sm.Logit(y, x).fit(disp=False)),
        (
            {"response": NORMAL, "analysis": {"estimate_sigma": True}},
            lambda y, x: sm.OLS(y, x).fit(),
        ),
        (
            {"response": NORMAL | {"sigma": 2}},
            lambda y, x: sm.OLS(y, x).fit(
                cov_type="fixed scale", cov_kwds={"scale": 4}, use_t=False
            ),
        ),
    ],
    ids=["logistic", "estimated sigma", "known sigma"],
)
def test_the_final_analysis_of_a_factorial_matches_statsmodels(settings, fit):
    factors = {"a": ["no", "yes"], "b": ["no", "yes"]}
    scenario = paper(
        **MIXED, arms=factors, truth={"coefficients": {"a": 0.4, "b:a": 0.2}}, **settings
    )
    obs = episode(scenario)[-1][0]
    (z, site), seen = obs["covariates"].T, obs["status"] == OBSERVED
    a, b = 2 * (obs["treatments"] // 2) - 1, 2 * (obs["treatments"] % 2) - 1
    x = np.column_stack([z**0, z, site == 1, site == 2, a, b, a * b])
    expected = fit(obs["responses"][seen], x[seen])
    ours = state_of(scenario.protocol, obs).analysis()
    assert scenario.protocol.arms == ("no+no", "no+yes", "yes+no", "yes+yes")
    assert ours.effects[0] == pytest.approx(expected.params[4:], abs=1e-8)
    assert ours.errors[0] == pytest.approx(expected.bse[4:], rel=1e-7)
    assert 2 * ndtr(-abs(ours.z()[0])) == pytest.approx(expected.pvalues[4:], rel=1e-6)


def test_only_separation_of_the_tested_effect_brings_in_the_prior():
    protocol, t = paper().protocol, [0, 1] * 10
    z = [1] * 16 + [-1] * 4
    y = [0, 1, 1, 1, 0, 0, 1, 1, 0, 1, 0, 1, 1, 0, 0, 1] + [0] * 4  # No event where z = −1.
    ours = state_of(protocol, protocol.observe({"z": z}, t, y)).analysis()
    expected = sm.Logit(y[:16], sm.add_constant(2 * np.array(t[:16]) - 1)).fit(disp=False)
    assert (ours.effects.item(), ours.errors.item()) == pytest.approx(
        (expected.params[1], expected.bse[1])
    )
    ours = state_of(protocol, protocol.observe({"z": z}, t, t)).analysis()
    assert ours.separated.item()
    assert ours.effects.item() == pytest.approx(oracle.fit(oracle.Trial().rows(z, t), t)[2])


def test_operating_characteristics_match_normal_theory():
    scenario = paper(response=NORMAL, truth={"coefficients": {"treatment": 0.28}})
    row = compare(scenario, {"m": Myopic()}, 4000, null=True).summary().loc["m"]
    theory = {"bias": 0, "rmse": 0.1, "coverage": 0.95, "power": 0.8, "type_i_error": 0.05}
    for name, value in theory.items():
        assert row[name] == pytest.approx(value, abs=4 * row[f"{name}_se"])
        assert row[f"{name}_high"] - row[f"{name}_low"] == pytest.approx(
            3.92 * row[f"{name}_se"], rel=0.02
        )
    assert row.power_se == pytest.approx(np.sqrt(0.16 / 4000), rel=0.05)


def test_the_null_removes_every_effect_of_the_arms_and_nothing_else():
    truth = {"coefficients": {"z": 1, "treatment:z": 2}, "spread": {"treatment": 1, "z": 3}}
    null = paper(terms=["z", "treatment", "z:treatment"], truth=truth).under_null()
    assert (null.truth.coefficients.tolist(), null.truth.spread.tolist()) == (
        [0, 1, 0, 0],
        [0, 3, 0, 0],
    )
    fitted = paper(**ZOO["resampled"])
    assert fitted.under_null().coefficients == fitted.coefficients | {"treatment": 0}


def test_sample_size_matches_normal_theory():
    scenario = paper(response=NORMAL, truth={"coefficients": {"treatment": 0.35}})
    row = sample_size(scenario, {"m": Myopic()}, 0.8, 2000).loc["m"]
    assert row.subjects == pytest.approx((2.8016 / 0.35) ** 2, rel=0.08)
    assert row.subjects_low < row.subjects < row.subjects_high
    assert 0.8 <= row.power < 0.82
    with pytest.raises(ValueError, match="true effect is zero"):
        sample_size(scenario.under_null(), {"m": Myopic()})
    with pytest.raises(ValueError, match="does not reach power 0.8 within 30"):
        sample_size(scenario, {"m": Myopic()}, max_subjects=30)


def test_rerandomisation_matches_the_enumeration_of_permuted_blocks():
    scenario = paper(subjects=8, initial=0, covariates={}, truth={}, response=NORMAL)
    y, t = np.array([0.3, 2.1, 1.2, -0.4, 0.9, 0.1, 1.7, 1.1]), np.array([0, 1, 1, 0, 1, 0, 0, 1])
    blocks = set(itertools.permutations([-1, -1, 1, 1]))
    statistics = np.abs([y @ (a + b) for a in blocks for b in blocks])
    result = rerandomisation_test(scenario, PermutedBlocks(4), {}, t, y, 10_000)
    assert result.statistic == pytest.approx(abs(y @ (2 * t - 1)) / np.sqrt(8))
    exact = np.mean(statistics >= abs(y @ (2 * t - 1)) - 1e-9)
    assert result.p_value == pytest.approx(exact, abs=4 * result.p_value_se)


@pytest.mark.parametrize("name", ["binary", "lag and dropout", "looks", "batches"])
def test_rerandomisation_holds_its_level_under_an_adaptive_rule(name):
    scenario, p_values = paper(**ZOO[name]).under_null(), []
    for seed in range(30):
        obs = episode(scenario, Atkinson(), seed)[-1][0]
        y = np.where(obs["status"] == OBSERVED, obs["responses"], np.nan)
        z, t, y = (x[: obs["subject"]] for x in (obs["covariates"][:, 0], obs["treatments"], y))
        p_values.append(
            rerandomisation_test(scenario, Atkinson(), {"z": z}, t, y, 39, seed).p_value
        )
    assert np.mean(p_values) > 0.35
    assert np.mean(np.array(p_values) <= 0.1) <= 0.27


def test_rerandomisation_finds_a_real_effect_and_needs_real_arrival_times():
    obs = episode("paper-static")[-1][0]
    trial = {"z": obs["covariates"][:, 0]}, obs["treatments"], obs["responses"]
    assert rerandomisation_test("paper-static", Random(), *trial, 500).p_value < 0.02
    late = paper(delay={"arrival_rate": 1, "follow_up": 3})
    assert rerandomisation_test(late, Atkinson(), *trial, 500, arrivals=range(100)).p_value < 0.02
    with pytest.raises(ValueError, match="give arrivals"):
        rerandomisation_test(late, Atkinson(), *trial)


def analysis_of(events, size=100):
    """Two arms of `size` with these numbers of events, and no covariate."""
    protocol = paper(subjects=2 * size, covariates={}, truth={}).protocol
    y = np.concatenate([np.arange(size) < count for count in events])
    return state_of(protocol, protocol.observe({}, np.repeat([0, 1], size), y)).analysis()


def test_under_separation_the_score_test_stands_in():
    pearson = scipy.stats.chi2_contingency([[0, 100], [9, 91]], correction=False).statistic
    assert analysis_of([0, 9]).z().item() == pytest.approx(np.sqrt(pearson))
    assert analysis_of([9, 0]).z().item() == pytest.approx(-np.sqrt(pearson))
    assert analysis_of([0, 9]).z() > analysis_of([1, 9]).z() > analysis_of([2, 9]).z()
    assert analysis_of([0, 0]).z().item() == pytest.approx(0, abs=1e-3)


def test_each_separated_effect_gets_its_own_score_test():
    three = paper(subjects=90, covariates={}, truth={}, arms=["p", "q", "r"]).protocol
    y = np.concatenate([np.arange(30) < count for count in (0, 4, 9)])
    ours = state_of(three, three.observe({}, np.repeat([0, 1, 2], 30), y)).analysis()
    assert ours.z()[0] == pytest.approx([analysis_of([0, k], 30).z().item() for k in (4, 9)])


def test_the_score_test_adjusts_for_covariates_as_statsmodels_does():
    rng = np.random.default_rng(0)
    z, t = rng.normal(2020, 2, 80), np.arange(80) % 2
    y = t * (rng.random(80) < oracle.expit((z - 2021) / 2))
    law = CONTINUOUS | {"parameters": {"loc": 2020, "scale": 2}}
    scenario = paper(subjects=80, initial=0, covariates={"z": law}, truth={})
    null = sm.GLM(y, sm.add_constant(z - 2020), sm.families.Binomial()).fit()
    expected = np.sqrt(null.score_test(exog_extra=t[:, None], observed=False)[0]).item()
    result = rerandomisation_test(scenario, Random(), {"z": z}, t, y, 200)
    assert result.statistic == pytest.approx(expected, rel=1e-6)
    assert result.p_value == 1 / 201


@pytest.mark.parametrize(
    "terms", [["age", "treatment", "age:treatment"], ["age:treatment", "age", "treatment"]]
)
def test_the_primary_contrast_is_the_effect_at_the_covariates_means(terms):
    scenario = paper(
        covariates={"age": CONTINUOUS | {"parameters": {"loc": 60, "scale": 10}}},
        terms=terms,
        response=NORMAL,
        truth={"coefficients": {"treatment": -0.3, "age:treatment": 0.01}},
    )
    study = compare(scenario, {"m": Myopic()}, 1000, bound=False, curves=0)
    assert study.trials.true_effect.to_numpy() == pytest.approx(0.3)
    assert study.summary().power["m"] == pytest.approx(ndtr(3 - 1.96), abs=0.04)
    assert study.effects().loc["m"].index.tolist() == ["treatment", "age:treatment"]


def test_a_levels_interaction_counts_by_its_share():
    site = SITE | {"probabilities": [0.5, 0.2, 0.3]}
    scenario = paper(
        covariates={"site": site}, terms=["site", "treatment", "site:treatment"], truth={}
    )
    assert scenario.protocol.contrasts[0] == pytest.approx([0, 0, 0, 1, 0.2, 0.3])


def test_rerandomisation_is_valid_when_the_rule_allocated_the_first_subjects_too():
    scenario = paper(subjects=24, initial=16, covariates={}, truth={}, response=NORMAL)
    rng, p_values = np.random.default_rng(0), []
    for seed in range(150):
        t = np.concatenate([rng.permutation([0, 1]) for _ in range(12)])
        y = np.arange(24) / 4 + rng.normal(size=24)  # A time trend, and no effect
        p_values.append(
            rerandomisation_test(scenario, PermutedBlocks(2), {}, t, y, 99, seed).p_value
        )
    assert np.mean(np.array(p_values) <= 0.5) == pytest.approx(0.47, abs=0.12)
    whole = scenario.replace(initial=24)
    with pytest.warns(UserWarning, match='initial="exchange"'):
        assert rerandomisation_test(whole, Random(), {}, t, y + 9 * t, 99).p_value == 1
    assert (
        rerandomisation_test(whole, Random(), {}, t, y + 9 * t, 99, initial="exchange").p_value
        < 0.05
    )


def test_the_sample_size_of_a_rare_event_does_not_depend_on_the_scenarios_own_size():
    truth = {"coefficients": {"intercept": -3.5, "treatment": 0.5}}
    scenario = paper(subjects=20, initial=0, covariates={}, truth=truth)
    row = sample_size(scenario, {"r": Random()}, replicates=600, max_subjects=1500).loc["r"]
    rates = oracle.expit(np.array([-4, -3]))
    assert row.subjects == pytest.approx(2 * 2.8016**2 * np.sum(1 / rates / (1 - rates)), rel=0.15)
