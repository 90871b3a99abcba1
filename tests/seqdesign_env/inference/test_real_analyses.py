"""Survival times and counts as they are really analysed, against R and statsmodels."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import CONTINUOUS, ROOT, SITE, episode
from reference_trial import DATA, R, analysis, trial
from typer.testing import CliRunner

from planners import Atkinson, Random, compare
from planners.cli import app
from planners.studies.notes import about_scenario
from seqdesign_env import load_scenario
from seqdesign_env.trial.replay import state_of

SURVIVAL = {"family": "survival", "follow_up": 1}
EXPORTS = ROOT / "tests" / "exports"


def assert_fit(ours, estimate, error):
    assert (ours.effects[0, 0], ours.errors[0, 0]) == pytest.approx((estimate, error), abs=1e-6)


@pytest.mark.parametrize("settings", [{}, {"terms": ["z"]}])
def test_stratified_cox_matches_r(settings):
    scenario = trial(SURVIVAL, analysis={"strata": ["s"], **settings})
    theirs = R["cox_stratified_by_s"]
    ours = analysis(scenario, DATA, "time", events=DATA.event)
    assert_fit(ours, theirs["coefficients"]["a"], theirs["standard_errors"]["a"])


def test_two_strata_with_ties_zeros_and_dropouts_match_statsmodels():
    data = DATA.assign(site=np.resize(["a", "b", "c"], len(DATA)), time=DATA.time.round(1))
    data.loc[::9, "time"] = np.nan
    covariates = {"z": CONTINUOUS, "s": {"type": "binary"}, "site": SITE}
    protocol = trial(SURVIVAL, covariates=covariates, analysis={"strata": ["site", "s"]}).protocol
    obs = protocol.observe(data, data.a, data.time, events=data.event.where(data.time.notna()))
    seen = data.dropna()
    assert (seen.time == 0).any()
    strata = seen.groupby(["site", "s"]).ngroup()
    theirs = sm.PHReg(
        seen.time + 1, seen[["a", "z"]], seen.event, strata=strata, ties="efron"
    ).fit()
    assert_fit(state_of(protocol, obs).analysis(), theirs.params[0], theirs.bse[0])


def test_the_true_effect_is_stratified_even_by_a_covariate_that_is_no_term():
    scenario = {
        "subjects": 20000,
        "coding": "indicator",
        "covariates": {"s": {"type": "binary"}},
        "terms": ["treatment"],
        "response": SURVIVAL,
        "analysis": {"strata": ["s"]},
        "truth": {"coefficients": {"intercept": -3, "s": 4, "s:treatment": -0.7}},
    }
    found = compare(scenario, {"random": Random()}, 1, bound=False, curves=0).trials.iloc[0]
    assert found.true_effect == pytest.approx(found.estimate, abs=3 * found.standard_error)


def test_an_estimated_dispersion_matches_glm_nb():
    theirs = R["negative_binomial"]
    ours = analysis(
        trial({"family": "count"}, analysis={"estimate_dispersion": True}), DATA, "count"
    )
    assert_fit(ours, theirs["coefficients"]["a"], theirs["standard_errors"]["a"])


def test_a_note_says_when_an_estimated_dispersion_may_not_keep_the_level():
    scenario = trial({"family": "count"}, analysis={"estimate_dispersion": True})
    small, large = (" ".join(about_scenario(scenario.replace(subjects=n))) for n in (59, 200))
    assert "From 59 counts and 4 terms, the dispersion is estimated too low" in small
    assert "dispersion" not in large
    bent = scenario.replace(subjects=200, truth={"coefficients": {"z:z": 0.3}})
    assert "dispersion has to stand in for z:z" in " ".join(about_scenario(bent))


@pytest.mark.parametrize("unit", [1, 365.25])
def test_an_exposure_is_an_offset_in_any_unit(unit):
    times = np.exp(np.sin(np.arange(len(DATA))))
    rows, response = sm.add_constant(DATA[["z", "s", "a"]]), {"family": "count", "exposure": "t"}
    alpha = (
        sm.NegativeBinomial(DATA["count"], rows, exposure=times)
        .fit(gtol=1e-9, disp=0, warn_convergence=False)
        .params["alpha"]
    )
    for settings, family in (
        ({}, sm.families.Poisson()),
        ({"estimate_dispersion": True}, sm.families.NegativeBinomial(alpha=alpha)),
    ):
        scenario = trial(response | {"mean_exposure": unit}, analysis=settings)
        theirs = sm.GLM(DATA["count"], rows, family, exposure=times).fit(tol=1e-12)
        ours = analysis(scenario, DATA, "count", exposures=unit * times)
        assert_fit(ours, theirs.params["a"], theirs.bse["a"])


def command(*words):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0
    return result.stdout


@pytest.mark.parametrize(
    ("name", "effect", "z"),
    [
        ("exposure", -0.2979614, 0.2979614 / 0.06904383),
        ("zero_time", None, 2.3762526),
        ("near_ties", None, 2.4955566),
    ],
)
def test_a_real_table_goes_through_the_commands(name, effect, z, tmp_path):
    """The values are from R 4.2's `glm` and `coxph`."""
    table, out = EXPORTS / f"{name}.csv", tmp_path / "trial.toml"
    command("init", table, "--out", out)
    test = json.loads(command("rerandomise", out, table, "-p", "random", "-n", 5, "--json"))
    assert test["statistic"] == pytest.approx(z, abs=1e-5)
    if effect:
        assert load_scenario(out).coefficients["treatment"] == pytest.approx(effect, abs=1e-6)
    enrolled = pd.read_csv(table)[:20]
    enrolled.iloc[-1, [0, 2, 3]] = np.nan
    enrolled.to_csv(tmp_path / "enrolled.csv", index=False)
    assert command("allocate", out, tmp_path / "enrolled.csv").startswith("Subject 20")


def exposed(times, **settings):
    cohort = {"data": {"z": np.linspace(-1, 1, len(times)), "t": times}, "order": "shuffle"}
    response = {"family": "count", "exposure": "t"}
    return load_scenario(
        {"covariates": {"z": CONTINUOUS}, "response": response, "cohort": cohort} | settings
    )


def test_a_simulated_subject_keeps_its_rows_exposure_whatever_the_unit():
    times = np.linspace(0.1, 6, 60)
    obs = episode(exposed(times))[-1][0]
    assert obs["exposures"] == pytest.approx(np.interp(obs["covariates"][:, 0], [-1, 1], [0.1, 6]))
    years, days = (
        compare(
            exposed(times * unit, truth={"coefficients": {"intercept": -np.log(unit)}}),
            {"rule": Atkinson()},
            40,
        ).trials
        for unit in (1, 365)
    )
    for column in ("estimate", "psi", "loss", "extra_subjects", "guess_rate"):
        assert days[column].to_numpy() == pytest.approx(years[column], rel=1e-3, abs=1e-3)
    assert years.psi.mean() == pytest.approx((years.standard_error**2).mean(), rel=0.05)
    assert years.extra_subjects.mean() == pytest.approx(years.loss.mean(), rel=0.2)


def test_a_poisson_analysis_of_overdispersed_counts_errs_and_says_so():
    truth = {"dispersion": 0.75, "coefficients": {"intercept": np.log(4)}}
    base = {"subjects": 150, "response": "count", "truth": truth}
    poisson, estimated = (
        compare(
            base | {"analysis": {"estimate_dispersion": flag}}, {"random": Random()}, 600, curves=0
        )
        for flag in (False, True)
    )
    assert poisson.trials.rejected.mean() == pytest.approx(
        0.327, abs=0.06
    )  # The variance is 4 times.
    assert "vary more than the analysis assumes" in " ".join(poisson.notes())
    assert estimated.trials.rejected.mean() == pytest.approx(0.05, abs=0.03)
    assert not any("disagree" in note for study in (poisson, estimated) for note in study.notes())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: exposed([1, -2, 3]), "row 2.*'t'.*is no exposure"),
        (
            lambda: exposed([1, 2]).protocol.observe({"z": [0, 1]}, [0], [3], exposures=[0]),
            "is no exposure",
        ),
        (lambda: exposed([1, 2]).protocol.observe({"z": [0, 1]}, [0], [3]), "give exposures too"),
        (lambda: exposed([1, 2], analysis={"estimand": "ratio"}), "response.exposure"),
        (lambda: trial(SURVIVAL, analysis={"strata": ["z"]}), "analysis.strata has 'z'"),
        (lambda: trial({}, analysis={"strata": ["s"]}), "analysis.strata does not go"),
        (lambda: trial({}, truth={"dispersion": 1}), "truth.dispersion does not go"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
