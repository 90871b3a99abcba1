"""Tosses coins. A coin is a probability for each option: the arms, and then any declining."""

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.compiled.jit import helper, kernel, unchecked
from seqdesign_env.trial.ledger import ALLOCATED


def toss(probabilities: Floats, uniforms: Floats) -> Ints:
    """[B] an arm for each trial, drawn from its probabilities [B, arms] with its uniform."""
    actions = np.empty(len(uniforms), np.int64)
    _toss(np.ascontiguousarray(probabilities, np.float64), np.ascontiguousarray(uniforms), actions)
    return actions


@helper
def arm_for(probabilities: Floats, uniform: float) -> int:
    """The arm that a uniform number draws from one trial's probabilities [arms]."""
    chosen, edge = 0, 0.0
    for arm in range(len(probabilities) - 1):
        edge += probabilities[arm]
        chosen += uniform >= edge
    while chosen and not probabilities[chosen]:  # Rounding left the total just short of 1.
        chosen -= 1
    return chosen


@kernel
def _toss(probabilities: Floats, uniforms: Floats, actions: Ints) -> None:
    for trial in range(len(actions)):
        actions[trial] = arm_for(probabilities[trial], uniforms[trial])


@unchecked
@kernel
def toss_at_a_price(
    coins: Floats,
    trials: tuple[Ints, Ints, Floats],
    counts: tuple[int, int],
    price: float,
    options: Ints,
    prices: Floats,
) -> None:
    """Toss each trial's coin, and charge for the lead of its likeliest arm over a fair coin's.

    `trials` holds their tallies, final sizes and each person's uniform. `counts` holds the number
    of arms, and of people who may be declined. The lead is that of a person who is enrolled.
    """
    (tallies, sizes, uniforms), (arms, spare) = trials, counts
    screens = coins.shape[1] > arms
    for trial in range(len(coins)):
        subject, likeliest, enrolling = tallies[trial, ALLOCATED], 0.0, 0.0
        person = subject + spare - tallies[trial, -1] if screens else subject
        options[trial] = arm_for(coins[trial], uniforms[trial, person] if uniforms.size else 0.5)
        for arm in range(arms):
            likeliest = max(likeliest, coins[trial, arm])
            enrolling += coins[trial, arm]
        lead = (likeliest / enrolling if screens else likeliest) - 1 / arms
        prices[trial] = price * lead if subject < sizes[trial] and options[trial] < arms else 0.0
