import json
import pickle
import tomllib

import numpy as np
import pytest
import scipy.stats
import tomlkit
from helpers import BINARY, CONTINUOUS, NORMAL, SITE, ZOO, log_bounds, paper, patients, small

from planners import Myopic, compare
from seqdesign_env import load_scenario
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial.draws import draw_trials


def draws(scenario, count=1000):
    return draw_trials(load_scenario(scenario), Streams.of_replicates(0, 0, count))


@pytest.mark.parametrize("name", ZOO)
def test_a_scenario_survives_json_toml_and_pickle(name):
    scenario = load_scenario(ZOO[name])
    settings = scenario.to_dict()
    for copy in (
        json.loads(json.dumps(settings)),
        tomllib.loads(tomlkit.dumps(settings)),
        pickle.loads(pickle.dumps(scenario)),
    ):
        assert load_scenario(copy).protocol == scenario.protocol
        pairs = zip(draws(copy, 2), draws(scenario, 2), strict=True)
        assert all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def test_covariate_laws():
    covariates = {
        "site": SITE | {"probabilities": [0.2, 0.3, 0.5]},
        "age": CONTINUOUS | {"parameters": {"loc": {"first": 40, "last": 60}, "scale": 5}},
        "a": CONTINUOUS,
        "b": CONTINUOUS,
        "stay": CONTINUOUS | {"distribution": scipy.stats.gamma(2, scale=3)},
    }
    correlation = {"covariates": ["b", "a"], "matrix": [[1, -0.6], [-0.6, 1]]}
    z = draws(paper(covariates=covariates, correlation=correlation, truth={})).covariates
    site, age, a, b, stay = z.reshape(-1, 5).T
    assert np.bincount(site.astype(int)) / len(site) == pytest.approx([0.2, 0.3, 0.5], abs=0.012)
    assert np.std(age - np.tile(np.linspace(40, 60, 100), 1000)) == pytest.approx(5, rel=0.02)
    assert np.cov(a, b) == pytest.approx(np.array([[1, -0.6], [-0.6, 1]]), abs=0.035)
    assert scipy.stats.kstest(stay, scipy.stats.gamma(2, scale=3).cdf).pvalue > 0.001


def test_the_true_law_and_coefficients_can_differ_from_what_is_assumed():
    truth = {
        "coefficients": {"z": 2},
        "spread": {"z": 0.5},
        "covariates": {"z": {"probability": 0.9}},
    }
    scenario = paper(truth=truth)
    drawn = draws(scenario)
    assert scenario.protocol == paper().protocol
    assert np.mean(drawn.covariates > 0) == pytest.approx(0.9, abs=0.005)
    assert drawn.coefficients.mean(axis=0) == pytest.approx([0, 2, 0], abs=0.06)
    assert drawn.coefficients.std(axis=0) == pytest.approx([0, 0.5, 0], abs=0.04)


def test_a_cohort_is_replayed_shuffled_or_resampled():
    ages = patients().age.to_numpy()
    replay, shuffle, resample = (
        draws(ZOO[name] | {"subjects": 40}, 2).covariates[..., 1]
        for name in ("replayed", "shuffled", "resampled")
    )
    assert (replay == ages).all()
    assert (np.sort(shuffle) == np.sort(ages)).all()
    assert not np.array_equal(*shuffle)
    assert set(resample[0]) < set(ages)


def test_a_normal_truth_is_fitted_by_least_squares_and_says_which_rows_it_lacks():
    table = patients().assign(response=np.random.default_rng(1).normal(size=40))
    table.loc[6, "response"] = np.nan
    with pytest.warns(UserWarning, match=r"1 rows lack an arm or a response \(first: \[7\]\)"):
        scenario = paper(
            covariates={"age": CONTINUOUS},
            response=NORMAL,
            cohort={"data": table},
            truth={"fit": True},
        )
    kept = table.dropna()
    x = np.column_stack([kept.age**0, kept.age, np.where(kept.treatment == "treated", 1, -1)])
    beta, squares, _, _ = np.linalg.lstsq(x, kept.response)
    assert scenario.truth.coefficients == pytest.approx(beta)
    assert scenario.protocol.sigma == pytest.approx(np.sqrt(squares[0] / 36))


def test_terms():
    scenario = paper(
        covariates={"site": SITE, "age": CONTINUOUS},
        arms=["p", "q", "r"],
        terms=["site", "age:age", "treatment", "treatment:age"],
        truth={"coefficients": {"age:treatment[r]": 3}},
    )
    assert list(scenario.coefficients.items())[-2:] == [
        ("treatment[q]:age", 0),
        ("treatment[r]:age", 3),
    ]
    assert scenario.protocol.model.rows(np.array([2.0, 5]))[1].tolist() == [1, 0, 1, 25, 1, 0, 5, 0]


def law(**keys):
    return {"covariates": {"z": BINARY | keys}}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"subjcts": 5}, "unknown key 'subjcts'. Did you mean 'subjects'"),
        (law(probabilty=0.5), "covariates.z: unknown key 'probabilty'. Did you mean 'probability'"),
        (
            law(probabilities=[0.5, 0.6]),
            "covariates.z.probabilities sum to 1.1; they must sum to 1",
        ),
        (law(probability=float("nan")), "covariates.z.probability must be a finite number.*nan"),
        (law(probability=[0.5, 0.5]), "lists 2 values; give one, or 16"),
        (law(levels=["a", " A"]), "blank or repeated"),
        (law(distribution="norm"), "does not suit a binary covariate"),
        ({"covariates": {"z": CONTINUOUS | {"distribution": "gama"}}}, "Did you mean 'gamma'"),
        ({"covariates": {"z": CONTINUOUS | {"distribution": "gamma"}}}, "which needs a"),
        ({"covariates": {"z": CONTINUOUS | {"distribution": "test"}}}, "unknown"),
        ({"covariates": {"z": CONTINUOUS | {"parameters": {"scale": -1}}}}, "must be positive"),
        ({"covariates": {"treatment": BINARY}}, "'treatment' is blank or repeated"),
        (
            {"truth": {"coefficients": {"treatmnt": 1}}},
            "truth.coefficients: unknown term 'treatmnt'",
        ),
        ({"truth": {"coefficients": {"z": float("nan")}}}, "truth.coefficients.z: .*nan"),
        ({"truth": {"fit": True}}, "needs a .cohort."),
        ({"initial": 17}, r"initial \(n0\) is 17, above subjects \(16\)"),
        ({"subjects": True}, "subjects: expected a number"),
        ({"subjects": 100_001}, "subjects: should be less than or equal to 100000"),
        ({"arms": list(range(33))}, "the limit is 32"),
        (
            {"covariates": {f"z{k}": BINARY for k in range(199)}, "truth": {}},
            "limit of 200 columns",
        ),
        ({"terms": ["z"]}, "no term involves the arms"),
        ({"terms": ["z", "treatment", "__import__('os')"]}, "unknown covariate"),
        ({"criterion": {"contrasts": [{"z": 1}, {"z": 2}]}}, "deficient rank"),
        ({"criterion": {"type": "D", "weights": [1]}}, "does not go with type 'D'"),
        ({"criterion": {"function": "os.system"}}, "only be given in Python"),
        ({"delay": {"follow_up": 1}}, "give both"),
        ({"stopping": {"looks": [0.1], "efficacy": "pocock"}}, "between initial"),
        ({"response": {"sigma": 2}}, 'need response.family = "normal"'),
        ({"cohort": {"data": {"z": [1, 1]}, "order": "replay"}}, "the cohort has 2 rows"),
        ({"format": 2}, "upgrade seqdesign"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        load_scenario(small() | settings)


def test_an_unknown_name_or_path_is_named():
    with pytest.raises(ValueError, match="Did you mean 'paper-static'"):
        load_scenario("paper_static")
    with pytest.raises(ValueError, match="cannot read absent.toml"):
        load_scenario("absent.toml")


@pytest.mark.parametrize(
    ("history", "message"),
    [
        (({"z": [1, np.nan]}, [0], [1]), "row 2, column 'z': the value is missing"),
        (({"z": [1, 0]}, [0], [1]), "row 2, column 'z': unknown level '0'"),
        (({"x": [1, 1]}, [0], [1]), "unknown column 'z'"),
        (({"z": [1, 1]}, [-1], [1]), "column 'treatments': unknown level '-1'"),
        (({"z": [1, 1]}, [0], [2]), "column 'responses': unknown level '2'"),
        (({"z": [1, 1]}, [0], []), "1 treatments and 0 responses"),
        (({"z": [1] * 14}, [0] * 11, [0] * 11), "14 rows for 11 treatments"),
    ],
)
def test_a_bad_history_is_named(history, message):
    with pytest.raises(ValueError, match=message):
        paper().protocol.observe(*history)


@pytest.mark.parametrize(
    "settings",
    [
        {"subjects": 100_000, "initial": 99_990},
        {"subjects": 40, "initial": 0, "arms": list(range(32))},
        {"subjects": 3, "initial": 0, "covariates": {f"z{k}": CONTINUOUS for k in range(198)}},
        {"subjects": 10, "initial": 10},
    ],
    ids=["subjects", "arms", "terms", "no decisions"],
)
@pytest.mark.slow
def test_trials_at_the_limits_run(settings):
    scenario = paper(**settings, truth={})
    trials = compare(scenario, {"m": Myopic()}, 1, bound=False).trials
    assert trials.subjects[0] == settings["subjects"]
    assert -np.inf < log_bounds(scenario, 1)[0] <= trials.log_psi[0] + 1e-9


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (scipy.stats.truncnorm(0, np.inf), scipy.stats.halfnorm()),
        (scipy.stats.expon, scipy.stats.expon()),
        (scipy.stats.Normal(), scipy.stats.norm()),
        (scipy.stats.Normal(mu=5, sigma=2), scipy.stats.norm(5, 2)),
        (scipy.stats.Uniform(a=3, b=4), scipy.stats.uniform(3)),
    ],
    ids=["open end", "not frozen", "standard", "new normal", "new uniform"],
)
def test_scipys_laws_are_drawn_from_and_stored_as_strict_json(given, expected):
    scenario = paper(covariates={"z": CONTINUOUS | {"distribution": given}})
    stored = json.loads(json.dumps(scenario.to_dict(), allow_nan=False))
    assert scipy.stats.kstest(draws(stored, 20).covariates.ravel(), expected.cdf).pvalue > 0.001


class Impostor(scipy.stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x


@pytest.mark.parametrize(
    "given",
    [
        scipy.stats.rv_histogram(([1, 2], [0, 1, 2])),
        scipy.stats.rv_histogram(([1, 2], [0, 1, 2]))(),
        Impostor(a=0, b=1, name="uniform")(),
    ],
    ids=["histogram", "frozen histogram", "under a known name"],
)
def test_a_law_that_has_no_name_is_refused_with_the_way_to_use_it(given):
    with pytest.raises(ValueError, match="cannot be stored as a name.*cohort.data"):
        paper(covariates={"z": CONTINUOUS | {"distribution": given}})


def test_a_masked_value_is_missing():
    protocol, masked = paper().protocol, np.ma.array([1, 1], mask=[False, True])
    for responses in (masked, list(masked)):
        assert protocol.observe({"z": [1, 1, 1]}, [0, 1], responses)["status"][:2].tolist() == [
            3,
            2,
        ]
    with pytest.raises(ValueError, match="row 2, column 'z': the value is missing"):
        protocol.observe({"z": masked}, [0], [1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("subjects = 5\n" + "a." * 40_000 + "a = 1", "line 2: a key passes the limit of 32"),
        ("[" + '"a" . ' * 2000 + "a]", "line 1: a key passes the limit of 32"),
        ("x = " + "[" * 5000 + "]" * 5000, "nested far too deeply"),
    ],
    ids=["bare", "quoted", "lists"],
)
def test_a_file_that_would_swamp_the_parser_is_refused(text, message, tmp_path):
    (tmp_path / "deep.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_scenario(tmp_path / "deep.toml")


def test_dots_in_text_and_comments_are_no_key(tmp_path):
    dots = "." * 99
    (tmp_path / "a.toml").write_text(f"# it's {dots}\nname = '\"{dots}'\nsubjects = 5 # {dots}")
    assert load_scenario(tmp_path / "a.toml").name == f'"{dots}'
