"""Random block sizes, the big stick, the maximal procedure and sufficient balance."""

import functools
import itertools
import math
from collections import Counter

import numpy as np
import pytest
import scipy.stats
from helpers import BINARY, CONTINUOUS, NORMAL, SITE, decide, episode, paper, reference

from planners import BigStick, MaximalProcedure, PermutedBlocks, SufficientBalance, compare

GUESS_RATES = reference("outcomes")["guess_rate_of_12"]


def plain(subjects, arms=2, **settings):
    keys = {"initial": 0, "covariates": {}, "truth": {}, "response": NORMAL} | settings
    return paper(subjects=subjects, arms=list(range(arms)), **keys)


def law(planner, scenario):
    """Every sequence's probability, and the exact guess rate."""
    protocol = scenario.protocol
    policy, sequences, guessed = planner.bind(protocol, 0), {(): 1.0}, 0.0
    for i in range(protocol.subjects):
        longer = {}
        for sequence, chance in sequences.items():
            coin = policy.decide(protocol.observe({}, sequence, np.zeros(i))).probabilities
            guessed += chance * coin.max() / protocol.subjects
            longer |= {(*sequence, arm): chance * p for arm, p in enumerate(coin) if p}
        sequences = longer
    return sequences, guessed


@pytest.mark.parametrize(
    ("planner", "expected"),
    [
        (BigStick(3), GUESS_RATES["big_stick_3"]),
        (MaximalProcedure(3), GUESS_RATES["maximal_3"]),
        (MaximalProcedure(2), GUESS_RATES["maximal_2"]),
        (PermutedBlocks(6), GUESS_RATES["blocks_of_6"]),
        (PermutedBlocks([6, 6]), GUESS_RATES["blocks_of_6"]),
        (PermutedBlocks([2, 4, 6]), 0.69282),
    ],
    ids=str,
)
@pytest.mark.slow
def test_exact_guess_rates_match_randomizer(planner, expected):
    assert law(planner, plain(12))[1] == pytest.approx(expected, abs=5e-6)


@pytest.mark.parametrize(
    ("ratio", "sizes", "n"), [((1, 1), (2, 4, 6), 8), ((1, 2), (3, 6), 7), ((1, 1, 1), (3, 6), 5)]
)
def test_hidden_block_sizes_have_the_law_of_drawn_ones(ratio, sizes, n):
    @functools.cache
    def drawn(length):
        if length <= 0:
            return {(): 1.0}
        result = Counter()
        for size in sizes:
            arms = np.repeat(range(len(ratio)), np.array(ratio) * size // sum(ratio)).tolist()
            blocks = set(itertools.permutations(arms))
            for block, (rest, chance) in itertools.product(blocks, drawn(length - size).items()):
                result[(block + rest)[:length]] += chance / len(blocks) / len(sizes)
        return dict(result)

    ours, _ = law(PermutedBlocks(sizes, ratio=ratio), plain(n, len(ratio)))
    assert ours == pytest.approx(drawn(n))


@pytest.mark.parametrize(
    ("ratio", "bound", "n"), [((1, 1), 2, 9), ((1, 2), 1, 9), ((1, 1, 1), 2, 6)]
)
def test_the_maximal_procedure_is_uniform_over_its_sequences(ratio, bound, n):
    spreads = {
        arms: np.ptp(np.cumsum(np.eye(len(ratio))[list(arms)], axis=0) / ratio, axis=1)
        for arms in itertools.product(range(len(ratio)), repeat=n)
    }
    nearest = min(x[-1] for x in spreads.values())
    allowed = [arms for arms, x in spreads.items() if x.max() <= bound and x[-1] == nearest]
    ours, _ = law(MaximalProcedure(bound, ratio=ratio), plain(n, len(ratio)))
    assert ours == pytest.approx(dict.fromkeys(allowed, 1 / len(allowed)))


def test_a_stratum_takes_the_limit_of_a_distant_end():
    # The ways on from a difference d are then in proportion to cos(πd/8), for a bound of 3.
    expected = math.cos(math.pi / 8) / (math.cos(math.pi / 8) + math.cos(3 * math.pi / 8))
    past = {"z": [1, -1, 1, 1]}, [1, 0, 1]
    stratified = decide(MaximalProcedure(3, True), plain(4, covariates={"z": BINARY}), *past)
    distant = decide(MaximalProcedure(3), plain(5000), {}, [1, 1])
    assert [x.probabilities[0] for x in (stratified, distant)] == pytest.approx([expected] * 2)


@pytest.mark.parametrize("ratio", [(1, 1), (1, 3), (2, 1, 1)])
@pytest.mark.parametrize("kind", [BigStick, MaximalProcedure])
def test_each_stratum_stays_within_the_bound(kind, ratio):
    scenario = plain(200, len(ratio), covariates={"site": SITE})
    obs = episode(scenario, kind(2, strata=True, ratio=ratio))[-1][0]
    for site in range(3):
        arms = obs["treatments"][obs["covariates"][:, 0] == site]
        assert np.ptp(np.cumsum(np.eye(len(ratio))[arms], axis=0) / ratio, axis=1).max() == 2


@pytest.mark.parametrize(
    "planner", [BigStick(2), MaximalProcedure(2), PermutedBlocks([2, 4])], ids=str
)
def test_a_history_outside_the_rule_is_repaired(planner):
    assert decide(planner, plain(20), {}, [1] * 6).probabilities.tolist() == [1, 0]


def test_stratified_hidden_blocks_are_those_of_each_stratum_alone():
    rule, sites, arms = (
        PermutedBlocks([2, 4, 6], strata=True),
        list("abaabbaa"),
        [0, 1, 1, 1, 1, 0, 1],
    )
    within = decide(rule, plain(20, covariates={"site": SITE}), {"site": sites}, arms)
    assert within.probabilities == pytest.approx(
        decide(rule, plain(20), {}, [0, 1, 1, 1]).probabilities
    )


def test_sufficient_balance_votes_by_scipys_tests():
    scenario = plain(60, covariates={"age": CONTINUOUS, "site": SITE})
    rng, seen = np.random.default_rng(0), set()
    for _ in range(40):
        age, site, t = rng.normal(size=31), rng.choice(SITE["levels"], 31), np.arange(30) % 2
        groups, votes = [age[:30][t == arm] for arm in (0, 1)], [0, 0]
        means = [group.mean() for group in groups]
        beyond = not min(means) <= age[30] <= max(means)
        if scipy.stats.ttest_ind(*groups, equal_var=False).pvalue < 0.3 and beyond:
            votes[np.argmin(means) if age[30] > max(means) else np.argmax(means)] += 1
        (_, levels), table = scipy.stats.contingency.crosstab(t, site[:30])
        test, own = scipy.stats.chi2_contingency(table), levels.tolist().index(site[30])
        if test.pvalue < 0.3 and table[0, own] != table[1, own]:
            votes[table[:, own].argmin()] += 1
        decision = decide(SufficientBalance(), scenario, {"age": age, "site": site}, t)
        assert decision.values.tolist() == votes
        assert decision.probabilities[1] == pytest.approx(0.5 + 0.2 * np.sign(votes[1] - votes[0]))
        seen.add(tuple(votes))
    assert seen >= {(0, 0), (0, 1), (1, 0)}


def test_sufficient_balance_waits_for_its_burn_in_and_then_balances():
    rules = {"never": SufficientBalance(burn_in=100), "usual": SufficientBalance()}
    summary = compare("linear-5", rules, 200).summary()
    assert summary.guess_rate["never"] == 0.5
    assert summary.loss["usual"] < 0.75 * summary.loss["never"]


def test_the_share_of_certain_assignments():
    summary = compare(plain(8), {"2": PermutedBlocks(2), "4": PermutedBlocks(4)}, 2000).summary()
    assert summary.certain_share.tolist() == pytest.approx([1 / 2, 1 / 3], abs=0.01)


@pytest.mark.parametrize(
    ("planner", "arms", "message"),
    [
        (PermutedBlocks([2, 5]), 2, "size 5 cannot hold the ratio 1:1"),
        (PermutedBlocks([]), 2, "empty list"),
        (BigStick(0), 2, "bound must be a whole number of at least 1"),
        (MaximalProcedure(9), 8, "passes the limit of 20,000 states"),
        (MaximalProcedure(10**12), 2, "passes the limit of 20,000 states"),
        (MaximalProcedure(2, ratio=[1, math.pi]), 2, "must be whole numbers"),
        (SufficientBalance(), 3, "defined for two arms"),
        (SufficientBalance(), 2, "nothing to balance"),
    ],
)
def test_bad_settings_are_named(planner, arms, message):
    with pytest.raises(ValueError, match=message):
        planner.bind(plain(20, arms))
