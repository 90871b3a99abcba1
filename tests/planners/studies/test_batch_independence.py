"""A trial's measures are the same, to the last bit, whichever other trials share its batch."""

from helpers import CONTINUOUS, PLANNERS, SITE

from planners import BigStick, PermutedBlocks, Random, SufficientBalance, compare
from planners.studies.running.job import Job
from seqdesign_env import load_scenario

TRUTH = {"coefficients": {"z": 1, "treatment": 0.5}}


def alone_and_among(trial, rule):
    """For several seeds, the first replicate by itself and a batch that starts with it."""
    return [
        [compare(trial, {"rule": rule}, count, seed).trials for count in (1, 12)]
        for seed in range(8)
    ]


def test_a_short_trial_has_the_same_loss_beside_long_ones():
    trial = {"subjects": 40, "shortfall": 0.5, "covariates": {"z": CONTINUOUS}, "truth": TRUTH}
    pairs = alone_and_among(trial, Random())
    # The bound's method changes at 32 subjects.
    assert any(alone.subjects[0] <= 32 < among.subjects.max() for alone, among in pairs)
    assert all(alone.equals(among[:1]) for alone, among in pairs)


def test_a_trial_with_nobody_selected_has_the_same_extra_subjects_beside_others():
    truth = TRUTH | {"selection_bias": 0.4}
    trial = {"subjects": 30, "covariates": {"z": {"type": "binary"}}, "truth": truth}
    pairs = alone_and_among(trial, BigStick(7))
    assert any(alone.certain_share[0] == 0 < among.certain_share.max() for alone, among in pairs)
    assert all(alone.equals(among[:1]) for alone, among in pairs)


def test_a_rules_memory_follows_each_trial_as_others_end():
    covariates = {"z": CONTINUOUS, "site": SITE}
    trial = {"subjects": 30, "shortfall": 0.6, "covariates": covariates, "response": "normal"}
    rules = {name: PLANNERS[name] for name in ("huhu", "walk", "balanced")}
    rules |= {
        "blocks": PermutedBlocks([2, 4], ["site"]),
        "sufficient": SufficientBalance(1, 0.9, 2),
    }
    job = Job(load_scenario(trial), rules, seed=0)
    among = job.run(range(12)).trials.set_index(["replicate", "planner"])
    for last in among.subjects.xs("walk", level="planner").nlargest(3).index:
        alone = job.run(range(last, last + 1)).trials.set_index(["replicate", "planner"])
        assert alone.equals(among.loc[alone.index])
