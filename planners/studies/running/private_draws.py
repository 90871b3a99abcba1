"""The guess rate of a planner that draws random numbers of its own, which no recruiter sees.

The recruiter's chance is max_t E p_t, where the mean is over those draws. It is estimated at a few
of each trial's decisions, by asking the planner again with K fresh streams. The largest mean of
the K answers is too high. Choosing the arm on three quarters of them and scoring it on the rest is
too low. A blend of the two is off by at most 0.12/√K with two arms.
"""

from typing import NamedTuple

import numpy as np

from planners.core.play import ask_again, certainty
from planners.core.policy import Planner
from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.streams import REDRAWS, Streams
from seqdesign_env.trial.simulator import Simulator

_OPTIMISM = 0.3  # The weight in the blend that makes the largest bias least
_GOLDEN = (5**0.5 - 1) / 2  # Steps of this spread the replicates' checks evenly over the trial.


class Checks(NamedTuple):
    """One entry for each decision that was checked."""

    trials: Ints
    subjects: Ints
    chances: Floats  # The recruiter's
    excess: Floats  # What the largest probability overstates that by; 0 if the draws do nothing
    doubts: Floats  # The same, for whether the assignment is certain


def check_decisions(
    name: str,
    planner: Planner,
    simulator: Simulator,
    arms: Ints,
    streams: Streams,
    first_replicate: int,
) -> Checks:
    """Step a fresh `simulator` through `arms` [B, n], −1 after the end, checking on the way."""
    initial = simulator.protocol.initial
    decisions = np.count_nonzero(arms >= 0, axis=1) - initial
    # Checks add about a quarter to a built-in planner's time, and double that of any other.
    budget = decisions // 5 if planner.command else decisions
    redraws = np.clip(budget // 4 * 4, *((16, 64) if planner.command else (96, 256)))
    counts = np.maximum(budget // redraws, 1)
    replicates = first_replicate + np.arange(len(arms))
    trials = np.repeat(np.arange(len(arms)), counts)
    places = np.concatenate([np.arange(count) for count in counts])
    places = (places + (0.5 + _GOLDEN * replicates[trials]) % 1) / counts[trials]
    subjects = initial + (places * decisions[trials]).astype(np.int64)

    chances, excess, doubts = np.empty((3, len(trials)))
    own = streams.child(REDRAWS)
    for subject in range(initial, subjects.max() + 1):
        due = np.flatnonzero(subjects == subject)
        for count in np.unique(redraws[trials[due]]).tolist():
            group = due[redraws[trials[due]] == count]
            chosen = trials[group]
            state = simulator.state[chosen]
            fresh = own[chosen].child(subject).children(count)
            answers = ask_again(name, planner, state, fresh, replicates[chosen])
            seemed = certainty(answers.max(axis=2)).mean(axis=1)
            doubts[group] = seemed - certainty(answers.mean(axis=1).max(axis=1))
            chances[group], excess[group] = _recruiters_chance(answers)
        simulator.step(np.maximum(arms[:, subject], 0))
    return Checks(trials, subjects, chances, excess, doubts)


def _recruiters_chance(answers: Floats) -> tuple[Floats, Floats]:
    """[B] max_t E p_t from `answers` [B, K, arms], and by how much E max_t p_t exceeds it."""
    count = answers.shape[1]
    held = count // 4
    running = np.cumsum(np.concatenate([answers, answers[:, :held]], axis=1), axis=1)
    windows = running[:, held:] - running[:, :-held]
    totals = running[:, count - 1]
    leaders = (totals[:, None] - windows).round(9).argmax(axis=2)
    scored = np.take_along_axis(windows, leaders[..., None], axis=2)[..., 0].mean(axis=1) / held
    blend = _OPTIMISM * totals.max(axis=1) / count + (1 - _OPTIMISM) * scored
    seen = answers.max(axis=2).mean(axis=1)
    excess = np.where(np.ptp(answers, axis=1).any(axis=1), seen - blend, 0.0)
    return seen - excess, excess
