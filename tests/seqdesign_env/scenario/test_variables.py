import numpy as np
import pytest
from helpers import CONTINUOUS, SITE

from planners import Minimisation, PermutedBlocks, Random, compare
from seqdesign_env import load_scenario

COVARIATES = {"site": SITE, "x": CONTINUOUS, "sex": {"type": "binary", "levels": ["f", "m"]}}


def trial(**settings):
    base = {"subjects": 40, "response": "normal", "covariates": COVARIATES}
    return load_scenario(base | {"arms": {"dose": [0, 1, 2]}} | settings)


@pytest.mark.parametrize(
    ("term", "doses"),
    [
        ("dose:dose", [0, 1, 2]),
        ("dose:x:dose", [0, 1, 2]),
        ("site:site", [0, 1]),
        ("dose:dose", [0, 1]),
    ],
)
def test_a_factor_times_itself_is_refused_wherever_it_stands(term, doses):
    for settings in (
        {"terms": ["dose", term]},
        {"analysis": {"terms": [term]}},
        {"truth": {"coefficients": {term: 1}}},
        {"truth": {"spread": {term: 1}}},
    ):
        with pytest.raises(ValueError, match=f"'{term}' multiplies '{term[:4]}' by itself"):
            trial(arms={"dose": doses}, **settings)


def test_the_square_of_an_indicator_is_the_indicator():
    found = []
    for sex, dose in (("sex", "dose"), ("sex:sex", "dose:dose")):
        truth = {"coefficients": {sex: 2, dose: 1}}
        scenario = trial(arms={"dose": [0, 1]}, coding="indicator", terms=[sex, dose], truth=truth)
        trials = compare(scenario, {"x": Random()}, 4, bound=False, curves=0).trials
        found.append(trials[["true_effect", "estimate", "standard_error"]].to_numpy())
    assert found[1] == pytest.approx(found[0])


@pytest.mark.parametrize("kind", [set, frozenset])
@pytest.mark.parametrize(
    ("field", "items", "settings"),
    [
        ("arms", list("abcdef"), lambda x: {"arms": x}),
        ("arms.dose", [0, 2.5, 8, 16, "top"], lambda x: {"arms": {"dose": x}}),
        ("arms.dose", list(np.array([1, 8])), lambda x: {"arms": {"dose": x}}),
        ("ratio", [1, 2, 8], lambda x: {"ratio": x}),
        ("terms", ["dose", "sex", "site", "x"], lambda x: {"terms": x}),
        (
            "covariates.s.levels",
            list("uvwxyz"),
            lambda x: {"covariates": {"s": {"type": "categorical", "levels": x}}},
        ),
    ],
)
def test_a_set_is_sorted_with_one_warning(kind, field, items, settings):
    with pytest.warns(UserWarning, match=f"^{field} is a set, .* sorted order") as said:
        scenario = trial(**settings(kind(items)))
    assert len(said) == 1
    assert scenario.protocol == trial(**settings(items)).protocol
    assert scenario.replace(subjects=50).protocol.arms == scenario.protocol.arms


def test_the_keys_of_a_dict_keep_their_order():
    arms = dict.fromkeys(["placebo", "low", "high"]).keys()
    assert trial(arms=arms).protocol.arms == ("placebo", "low", "high")


def test_a_planners_settings_follow_the_same_rule():
    with pytest.warns(UserWarning, match="^size is a set"):
        assert PermutedBlocks({16, 8, 2}) == PermutedBlocks([2, 8, 16])
    with pytest.warns(UserWarning, match="^cuts.x is a set"):
        assert Minimisation(cuts={"x": {8, 1}}) == Minimisation(cuts={"x": [1, 8]})
    assert PermutedBlocks(strata=COVARIATES.keys()).strata == ("site", "x", "sex")
