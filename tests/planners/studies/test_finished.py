"""The analysis of a finished trial, against R, statsmodels, textbook answers and the studies."""

import itertools
import json
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from drafts import EXPORTS, command
from helpers import CONTINUOUS
from reference_trial import DATA, R, trial
from scipy import stats
from statsmodels.stats.multitest import multipletests

from planners import Minimisation, Random, Thompson, analyse, rerandomisation_test

FIGURES = ["estimate", "standard_error", "low", "high", "p"]
SURVIVAL = {"family": "survival", "follow_up": 1}
T_TEST = {"estimate_sigma": True}


def quietly(*arguments, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return analyse(*arguments, **settings)


def measured(count=60, arms=("control", "treated"), seed=0):
    rng = np.random.default_rng(seed)
    z, given = rng.normal(size=count), rng.integers(len(arms), size=count)
    response = 100 + z + 0.7 * given + rng.normal(size=count)
    return pd.DataFrame({"z": z, "treatment": np.take(arms, given), "response": response})


def normal(count=60, analysis=T_TEST, **settings):
    base = {"subjects": count, "response": "normal", "covariates": {"z": CONTINUOUS}}
    return base | {"analysis": analysis} | settings


def risks(events, sizes, **analysis):
    responses = np.concatenate([np.arange(n) < x for x, n in zip(events, sizes, strict=True)])
    table = {"treatment": np.repeat(["control", "treated"], sizes), "response": 1 * responses}
    return quietly({"subjects": sum(sizes), "analysis": analysis}, table)


@pytest.mark.parametrize("coding", ["signed", pytest.param("indicator", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("key", "response", "column", "analysis"),
    [
        ("poisson", "count", "count", {}),
        ("negative_binomial", "count", "count", {"estimate_dispersion": True}),
        ("cox_efron", SURVIVAL, "time", {}),
        ("cox_stratified_by_s", SURVIVAL, "time", {"strata": ["s"]}),
        ("risk_difference", "logistic", "y", {"estimand": "difference"}),
        ("log_risk_ratio", "logistic", "y", {"estimand": "ratio"}),
    ],
)
def test_the_whole_difference_is_rs_under_either_coding(key, response, column, analysis, coding):
    layout = {"treatment": "a", "response": column}
    scenario = trial(response, analysis=analysis, coding=coding, arms=[0, 1], table=layout)
    found = R[key]
    estimate = found.get("estimate") or found["coefficients"]["a"]
    error = found.get("standard_error") or found["standard_errors"]["a"]
    p = 2 * stats.norm.sf(abs(estimate / error))
    expected = estimate, error, *stats.norm.interval(0.95, estimate, error), p
    assert list(quietly(scenario, DATA).effects[FIGURES].iloc[0]) == pytest.approx(expected, 1e-6)


def test_three_arms_with_gaps_are_least_squares_of_those_who_responded():
    arms = ["a", "b", "c"]
    table = measured(arms=arms).astype({"response": object})
    table.loc[[3, 9], "response"], table.loc[5, "response"] = None, "lost"
    table.loc[7, ["treatment", "response"]] = None
    result = analyse(
        normal(analysis=T_TEST | {"multiplicity": "holm", "alpha": 0.1}, arms=arms), table
    )
    kept = table.drop([3, 5, 7, 9]).astype({"response": float})
    fit = smf.ols("response ~ treatment + z", kept).fit()
    expected = np.column_stack([fit.params, fit.bse, fit.conf_int(0.1), fit.pvalues])[1:3]
    assert result.effects[FIGURES].to_numpy() == pytest.approx(expected, 1e-7)
    verdicts, adjusted, *_ = multipletests(expected[:, -1], 0.1, "holm")
    assert list(result.effects.p_holm) == pytest.approx(adjusted)
    assert list(result.effects.significant) == list(verdicts)
    assert list(result.effects.comparison) == ["b against a", "c against a"]
    assert list(result.arms["mean"]) == pytest.approx(kept.groupby("treatment").response.mean())
    assert result.left_out == {"with no arm": [8], "as lost": [6], "with no response": [4, 10]}


@pytest.mark.parametrize("coding", ["signed", "indicator"])
def test_a_factorials_interaction_is_the_difference_of_two_differences(coding):
    table = measured().assign(a=[0, 1] * 30, b=[0, 0, 1] * 20)
    arms, terms = {"a": [0, 1], "b": [0, 1]}, ["a", "b", "a:b"]
    scenario = normal(arms=arms, terms=terms, coding=coding)
    fit = smf.ols("response ~ I(a - 0.5) * I(b - 0.5)", table).fit()
    effects = analyse(scenario, table.drop(columns="treatment")).effects
    assert list(effects.estimate) == pytest.approx(list(fit.params[1:]))


@pytest.mark.parametrize(("good", "sign"), [("high", 1), ("low", -1)])
def test_a_margin_makes_a_one_sided_test_of_the_whole_difference(good, sign):
    table, response = measured(), {"family": "normal", "good": good}
    effect = analyse(normal(analysis=T_TEST | {"margin": 1}, response=response), table).effects
    fit = smf.ols("response ~ treatment + z", table).fit()
    t = (sign * fit.params.iloc[1] + 1) / fit.bse.iloc[1]
    assert effect.p.item() == pytest.approx(stats.t.sf(t, 57))
    assert (effect.null.item(), effect.significant.item()) == (-sign, effect.p.item() < 0.025)


@pytest.mark.parametrize(
    ("events", "sizes", "expected"),
    [
        ((3, 9), (10, 10), (0.1700, 0.8406)),
        ((0, 5), (29, 56), (-0.0326, 0.1933)),
        ((0, 0), (20, 10), (-0.1658, 0.2844)),
        ((0, 10), (20, 10), (0.7156, 1.0)),
    ],
)
def test_few_events_get_miettinen_and_nurminens_interval(events, sizes, expected):
    found = risks(events, sizes, estimand="difference")
    assert list(found.effects[["low", "high"]].iloc[0]) == pytest.approx(expected, abs=5e-5)
    assert "few events" in found.warnings[-1]


@pytest.mark.parametrize(("events", "open_end"), [((9, 0), "low"), ((0, 9), "high")])
def test_a_ratio_with_no_event_on_an_arm_has_an_open_interval(events, open_end):
    found = risks(events, (40, 40), estimand="ratio")
    assert list(np.isinf(found.effects[["low", "high"]].iloc[0])) == [
        open_end == x for x in ("low", "high")
    ]
    assert "separation" in found.warnings[0]


def test_a_separated_odds_ratio_gets_pearsons_test():
    found = risks((9, 0), (40, 40))
    pearson = stats.chi2_contingency([[9, 31], [0, 40]], correction=False)
    assert found.effects.p.item() == pytest.approx(pearson.pvalue)
    assert "separation" in found.warnings[0]


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({"stopping": {"looks": [0.5], "efficacy": "pocock"}}, {}, "interim looks"),
        ({"analysis": {}, "response": {"family": "normal", "sigma": 3}}, {}, "estimate_sigma"),
        ({"subjects": 50}, {}, "has 60 subjects, but the scenario plans for 50"),
        ({}, {"response": -99}, "row 5, column 'response': -99 is taken as a real value"),
        ({}, {"response": 1003.0}, "row 5, column 'response': 1003 is far from the other"),
        ({}, {"z": 62.0}, "row 5, column 'z': 62 is far outside"),
        ({}, {"treatment": None}, "row 5, column 'response': a response with no arm"),
    ],
)
def test_what_could_mislead_gets_a_warning(settings, change, message):
    table = measured()
    table.loc[4, list(change)] = list(change.values())
    with pytest.warns(UserWarning, match=message):
        assert len(analyse(normal() | settings, table).warnings) == 1


def test_a_stated_contrast_that_leaves_out_an_interaction_says_where_it_holds():
    table = measured().assign(z=lambda rows: 80 + rows.z)
    law = {"z": CONTINUOUS | {"parameters": {"loc": 80}}}
    base = normal(covariates=law, terms=["z", "treatment", "z:treatment"])
    fit = smf.ols("response ~ z * treatment", table).fit().params

    def stated(contrast):
        return analyse(base | {"analysis": T_TEST | {"contrasts": [contrast]}}, table)

    with pytest.warns(UserWarning, match='write {"treatment" = 1, "z:treatment" = 80}'):
        found = stated({"treatment": 1})
    assert len(found.warnings) == 1
    assert found.effects.comparison.item() == "treated against control at z = 0"
    assert found.effects.estimate.item() == pytest.approx(fit.iloc[1])
    advised = stated({"treatment": 1, "z:treatment": 80}).effects.estimate.item()
    assert advised == pytest.approx(fit.iloc[1] + 80 * fit.iloc[3])


def test_only_a_stated_contrast_of_two_arms_is_rescaled():
    table = measured(arms=list("abcd"))
    b, c, d = smf.ols("response ~ treatment + z", table).fit().params.iloc[1:4]
    rows = [(-1, -1, 1), (1, 1, 0), (-1, 1, 0)]
    contrasts = [{f"treatment[{x}]": w for x, w in zip("bcd", row, strict=True)} for row in rows]
    found = analyse(normal(analysis=T_TEST | {"contrasts": contrasts}, arms=list("abcd")), table)
    assert list(found.effects.estimate) == pytest.approx([d - b - c, b + c, c - b])
    assert list(found.effects.comparison) == [*found.effects.index[:2], "c against b"]


def test_rows_name_the_levels_that_they_compare():
    table = measured().assign(a=["x", "y"] * 30, b=["l", "m", "h"] * 20, s=[*"ppqqr"] * 12)
    factorial = normal(arms={"a": ["x", "y"], "b": ["l", "m", "h"]}, terms=["a", "b", "a:b"])
    words = list(analyse(factorial, table.drop(columns="treatment")).effects.comparison)
    assert words[::2] == ["a (y against x)", "b (h against l)", "a (y against x) × b (h against l)"]
    sites = {"s": {"type": "categorical", "levels": list("pqr")}}
    found = analyse(normal(covariates=sites, terms=["s", "treatment", "s:treatment"]), table)
    assert found.effects.comparison.iloc[2] == "treated against control, change from s = p to r"


def test_with_three_arms_the_p_value_ignores_the_third_arms_effect_as_the_interval_does():
    table, scenario = measured(arms=list("abc")), normal(analysis={}, arms=list("abc"))
    moved = table.assign(response=table.response + 5 * (table.treatment == "c"))
    first, second = (
        quietly(
            scenario | {"analysis": {"terms": [], **T_TEST}},
            x,
            Random(),
            rerandomise=True,
            replicates=199,
        ).rerandomisation
        for x in (table, moved)
    )
    assert first.p_value == second.p_value
    assert (first.p_value <= 0.05) == (first.low > 0)
    assert "other arms' effects at their estimates" in first.notes[-1]


def test_an_effect_that_the_table_cannot_show_is_refused():
    table = measured()
    with pytest.raises(ValueError, match="no response on the arm 'treated'"):
        analyse(normal(), table.assign(response=table.response.where(table.treatment == "control")))
    for analysis in T_TEST, {"estimand": "difference"}:
        with pytest.raises(ValueError, match="cannot be told apart"):
            analyse(normal(analysis=analysis), table.assign(z=1.0 * (table.treatment == "treated")))
    alone = analyse(normal(analysis=T_TEST | {"terms": []}), table).effects.estimate.item()
    assert analyse(normal(), table.assign(z=0.3)).effects.estimate.item() == pytest.approx(alone)


def test_the_inverted_interval_is_that_of_all_the_allocations():
    y = np.array([0.3, 2.9, -0.8, 1.1, 0.9, 3.6, 0.1, 1.8])
    table = {"treatment": ["control", "treated"] * 4, "response": y}
    scenario = {"subjects": 8, "response": "normal", "analysis": {"alpha": 0.2}}
    test = quietly(scenario, table, Random(), rerandomise=True, replicates=8000).rerandomisation
    every, real = np.array(list(itertools.product([0, 1], repeat=8))), np.arange(8) % 2

    def p(effect):
        rest, sizes = y - effect * real, every.sum(axis=1)
        z = np.abs(every @ (rest - rest.mean())) / np.sqrt(np.maximum(sizes * (8 - sizes), 1))
        return np.mean(z >= z[0b01010101] - 1e-9)

    assert test.low < 1.9 < test.high
    assert (p(test.low), p(test.high)) == pytest.approx((0.2, 0.2), abs=0.02)


@pytest.mark.parametrize(
    "analysis",
    [
        T_TEST,
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in ({"estimand": "difference"}, {"terms": []})
        ),
    ],
)
def test_a_margin_is_rejected_just_when_the_interval_leaves_it_out(analysis):
    table = measured()

    def test(margin, **settings):
        scenario = normal(analysis=analysis | {"margin": margin}, **settings)
        return analyse(scenario, table, "efron", rerandomise=True, replicates=199).rerandomisation

    first = test(1.0)
    assert test(first.high + 0.01).p_value <= 0.025 < test(first.high - 0.01).p_value
    other = test(1.0, coding="indicator")
    assert (other.p_value, other.low, other.null) == pytest.approx((first.p_value, first.low, 1))
    scenario = normal(analysis=analysis | {"margin": 1.0})
    arrays = table, table.treatment, table.response
    assert rerandomisation_test(scenario, Random(), *arrays, 50).statistic == pytest.approx(
        -first.z
    )


def test_a_rule_that_reads_responses_gets_a_test_but_no_interval_or_margin():
    table = measured().assign(response=lambda rows: rows.response - 100)
    result = analyse(normal(), table, Thompson(), rerandomise=True, replicates=20)
    assert np.isnan(result.rerandomisation.low)
    assert "needs a rule that reads no response, unlike thompson" in result.notes[-1]
    with pytest.raises(ValueError, match="margin.*reads no response"):
        analyse(normal(analysis=T_TEST | {"margin": 1}), table, Thompson(), rerandomise=True)


def test_the_command_prints_the_result_and_the_released_test():
    files = f"{EXPORTS / 'allocate.toml'} {EXPORTS / 'not_blocks.csv'}"
    found = json.loads(command(f"analyse {files} -p minimisation --rerandomise -n 50 --json"))
    table = pd.read_csv(EXPORTS / "not_blocks.csv")
    fit = smf.ols("response ~ site + I(treatment == 'active')", table).fit()
    assert {"name", *FIGURES} <= found["effects"][0].keys()
    assert found["effects"][0]["estimate"] == pytest.approx(fit.params.iloc[-1])
    arrays = table, table.treatment, table.response
    test = rerandomisation_test(EXPORTS / "allocate.toml", Minimisation(), *arrays, 50)
    assert (found["rerandomisation"]["p_value"], found["rerandomisation"]["z"]) == (
        test.p_value,
        -test.statistic,
    )
    assert "active against placebo -0.376" in " ".join(command(f"analyse {files}").split())
    with pytest.raises(ValueError, match="needs the rule that allocated"):
        command(f"analyse {files} --rerandomise")
