"""Whom a scenario's trials really enrol, and for how long each of them is followed.

The covariates come from the true law, as weighted points. Where a trial can end early, or runs by a
calendar, the simulator plays some trials under a fair coin to show how it goes. These rehearsals
have fixed random numbers, so they depend on no planner, batch or seed.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints, slices, take
from seqdesign_env.common.streams import COIN, SCORING
from seqdesign_env.scenario.laws import Cohort, Law, layout_streams
from seqdesign_env.scenario.moments import spread_over
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.trial.draws import Draws, draw_trials, with_truth
from seqdesign_env.trial.simulator import Simulator

POINTS = 1 << 14
"""The usual number of points that stand for a law."""
MOST_EXACT = 1 << 20
"""The most points of a discrete law that are ever summed one by one."""

# A look ends some trials far sooner than others, so more are needed to show how often.
_TRIALS, _TRIALS_WITH_LOOKS = 32, 256
_FEWEST_TRIALS, _MOST_SUBJECTS = 4, 1 << 20  # The second is for all the trials together.
_GOLDEN = (math.sqrt(5) - 1) / 2  # The fractional parts of its multiples spread evenly.

Bend: TypeAlias = Callable[[Draws, Ints], Draws]
"""Changes the truth of some trials, given the index of the coefficients that each one has."""


class Enrolled(NamedTuple):
    """The subjects whom a trial really enrols, as weighted points."""

    covariates: Floats  # [S, covariates]
    places: Ints  # [S] each point's index in the trial, where that matters
    drifts: Floats  # [S] what `truth.trend` adds to the linear predictor
    offsets: Floats  # [S] what its real exposure or follow-up adds; see `Family.exposure_offsets`
    weights: Floats  # [S], summing to 1


class Rehearsal(NamedTuple):
    """How T trials with one truth went under a fair coin."""

    sizes: Ints  # [T] the number of subjects who enrolled
    exposures: Floats  # [T, n] under a calendar, the time for which each could have had an event


def places_differ(scenario: Scenario) -> bool:
    """Whether the early subjects of a trial differ from the late ones."""
    law = scenario.truth.law
    by_place = scenario.truth.trend or scenario.protocol.family.by_subject
    return bool(by_place or not law.static or _is_replayed(law))


def needs_rehearsal(scenario: Scenario) -> bool:
    """Whether the population depends on when trials end, and so on the true coefficients."""
    protocol = scenario.protocol
    cut_short = protocol.stopping and not protocol.screens
    return bool(protocol.calendar or (cut_short and places_differ(scenario)))


def rehearse(scenario: Scenario, beta: Floats, bend: Bend | None = None) -> Iterator[Rehearsal]:
    """A rehearsal for each row of the true coefficients `beta` [B, Q].

    They are smaller if every trial of a study needs its own: under a drawn truth, or a `bend`.
    """
    protocol, n = scenario.protocol, scenario.protocol.subjects
    count = _TRIALS_WITH_LOOKS if protocol.spec.stopping.looks else _TRIALS
    count //= 8 if bend or scenario.truth.spread.any() else 1
    count = max(min(count, _MOST_SUBJECTS // n), _FEWEST_TRIALS)
    streams = layout_streams().child(SCORING).children(count)
    subjects = draw_trials(scenario, streams)
    arms = np.searchsorted(protocol.attainable_shares.cumsum()[:-1], streams.child(COIN).uniform(n))
    arms[:, : protocol.initial] = subjects.initial
    arms = protocol.limits.fit_in(arms) if protocol.limits else arms
    for part in slices(len(beta), count * protocol.people * beta.shape[1], 1 << 22):
        owners, trials = np.divmod(np.arange(part.start * count, part.stop * count), count)
        draws = with_truth(scenario, take(subjects, trials), beta[owners])
        simulator = Simulator(protocol, bend(draws, owners) if bend else draws)
        for column in arms.T[protocol.initial :]:
            if simulator.step(column[trials]) and simulator.ended.all():
                break
        played = Rehearsal(simulator.allocated, simulator.followed().exposures)
        yield from (take(played, slice(k, k + count)) for k in range(0, len(trials), count))


def population(
    scenario: Scenario,
    rehearsal: Rehearsal | None = None,
    count: int = POINTS,
    most_exact: int = MOST_EXACT,
) -> Enrolled:
    """The true law over the whole trial. Each trial counts equally, however many it enrols.

    If the trial screens, the rule chooses whom to enrol, so everybody who may come counts equally.
    It is exact for a replayed cohort, and for a discrete law of up to `most_exact` points. Any
    other law is stood for by `count` evenly spread points. With no `rehearsal`, no trial stops.
    """
    protocol, truth, n = scenario.protocol, scenario.truth, scenario.protocol.people
    least = n if protocol.screens else protocol.schedule.least
    sizes = np.sort(rehearsal.sizes) if rehearsal else np.arange(least, n + 1)
    law = truth.law
    if isinstance(law, Cohort) and isinstance(truth.exposures, Cohort):  # A row keeps its own.
        law = Cohort(np.hstack([law.rows, truth.exposures.rows]), law.order)
    reach = int(sizes[-1]) if rehearsal or places_differ(scenario) else 1
    points, places, weights = _points(law, reach, count, most_exact)
    exposures = points[:, -1] if truth.exposures else None
    if rehearsal and protocol.calendar and rehearsal.exposures.size:
        # Each point takes a range of its place's real follow-ups.
        each = np.arange(len(places)).repeat(max(count // len(places), 1))
        points, places, weights = points[each], places[each], weights[each]
        exposures = _follow_ups(rehearsal, places)
    offsets = np.zeros(len(places))
    if exposures is not None:
        offsets = protocol.family.exposure_offsets(exposures, places)
    if rehearsal or len(sizes) > 1:
        # A subject is 1/size of each trial that reaches its place.
        beyond = np.cumsum(1 / sizes[::-1].clip(1))[::-1]
        shares = beyond[np.searchsorted(sizes, places, "right")]
        weights = weights * shares / (weights @ shares)
    covariates = points[:, : len(protocol.covariates)]
    return Enrolled(covariates, places, truth.drifts(protocol.people)[places], offsets, weights)


def _follow_ups(rehearsal: Rehearsal, places: Ints) -> Floats:
    """[S] evenly spread quantiles of these places' follow-ups, with each trial counting equally."""
    sizes, known = rehearsal.sizes[:, None], rehearsal.exposures[:, places]
    order = np.argsort(known, axis=0)
    passed = np.take_along_axis((places < sizes) / sizes.clip(1), order, axis=0).cumsum(axis=0)
    each = np.arange(len(places))
    ranks = np.sum(passed <= (each + 0.5) * _GOLDEN % 1 * passed[-1], axis=0)
    follow_ups: Floats = known[order[ranks, each], each]
    return follow_ups


def _points(law: Law, reach: int, count: int, most_exact: int) -> tuple[Floats, Ints, Floats]:
    """Points of the law over a trial's first `reach` places, with their places and weights."""
    if isinstance(law, Cohort) and _is_replayed(law):
        return law.rows[:reach], np.arange(reach), np.full(reach, 1 / reach)
    periods = spread_over(reach)
    if support := law.support(periods, most_exact // len(periods)):
        points, size = np.tile(support.points, (len(periods), 1)), len(support.points)
        return points, periods.repeat(size), support.probabilities.ravel() / len(periods)
    from scipy.stats import qmc  # It is slow to import.

    uniforms = qmc.Sobol(law.width + 1, scramble=False).random(count) + 0.5 / count
    places = (uniforms[:, 0] * reach).astype(np.int64)
    return law.transform(uniforms[:, 1:], places), places, np.full(count, 1 / count)


def _is_replayed(law: Law) -> bool:
    return isinstance(law, Cohort) and law.order == "replay"
