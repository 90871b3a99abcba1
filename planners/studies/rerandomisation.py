"""The re-randomisation test of a finished trial."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from planners.core.play import Running, play
from planners.core.progress import progress_bar, reporter
from planners.core.recorded import Replayed, Rule, finished, read_trial, replay
from planners.studies.compare import checked_planners
from planners.studies.inversion import TIE, ShiftTests, obstacle
from planners.studies.running.execution import cut
from planners.studies.same_people import DecliningDiffers, SamePeople
from planners.studies.statistics import proportion
from planners.studies.wording import note
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.streams import RERANDOMISATION, Streams
from seqdesign_env.common.warn import warn
from seqdesign_env.inference.analysis import evidence
from seqdesign_env.scenario.comparisons import comparisons
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.scenario import ScenarioLike, load_scenario
from seqdesign_env.tables.table import as_table
from seqdesign_env.trial.draws import same_subjects
from seqdesign_env.trial.replay import state_of
from seqdesign_env.trial.simulator import Simulator
from seqdesign_env.trial.state import TrialState
from seqdesign_env.trial.stopping import EFFICACY, FUTILITY

_PROBES = 32  # Trials that are allocated again with other responses, to see if the rule reads them


class Rerandomisation(NamedTuple):
    """The result of a re-randomisation test.

    Attributes:
        p_value: The share of allocations, the real one included, that are at least as extreme.
        p_value_se: Its Monte Carlo standard error.
        statistic: The real trial's statistic.
        null_statistics: The statistic of each re-randomised trial.
    """

    p_value: float
    p_value_se: float
    statistic: float
    null_statistics: Floats


class Retest(NamedTuple):
    """A re-randomisation test of the first contrast, with the fields of `Rerandomisation` first."""

    p_value: float
    p_value_se: float
    statistic: float
    null_statistics: Floats
    name: str  # Of the contrast
    z: float  # Its signed statistic in the real trial
    null: float  # The whole difference between the arms that is tested: 0, or the margin
    sides: int
    low: float  # The least difference that is not rejected; NaN if there is no interval
    high: float
    notes: list[str]


def rerandomisation_test(
    scenario: ScenarioLike | TrialProtocol,
    planner: Any,
    covariates: Any,
    treatments: ArrayLike,
    responses: ArrayLike,
    replicates: int = 2000,
    seed: int = 0,
    *,
    events: ArrayLike | None = None,
    arrivals: ArrayLike | None = None,
    initial: str = "fixed",
    labels: bool | None = None,
    exposures: ArrayLike | None = None,
) -> Rerandomisation:
    """Test that no subject's response depends on the arm, under the rule that allocated them.

    The subjects, their order and their responses stay as they were, and `planner` allocates them
    again. The statistic is the first contrast's `|z|`, or its z towards the good outcome if the
    analysis is one-sided. Under interim looks, an earlier stop for efficacy counts as more extreme
    and one for futility as less.

    With `analysis.margin`, it tests that the arm makes every response worse by just the margin.
    That needs a normal response, no stopping rule, and a planner that reads no response.

    Every allocation keeps within the scenario's supply. In a trial that screens, list everybody who
    came, as for `TrialProtocol.observe`. The same people are then enrolled every time. The test is
    refused if the rule's chance of declining somebody depends on its earlier random draws.

    Args:
        scenario: The trial's scenario or protocol. Its truth is not used.
        planner: The rule that allocated the trial.
        covariates: A table with a row for each subject, in order of enrolment.
        treatments: Their arms, as actions or by their labels.
        responses: Their responses; NaN for a dropout.
        replicates: The number of re-randomisations.
        seed: The seed of those re-randomisations.
        events: For survival times, 1 for an event and 0 if censored. A subject who is still
            being followed has the time so far, and 0.
        arrivals: The subjects' arrival times, which a protocol with Poisson arrivals needs. Under
            a calendar they are the times of entry, and by default those that it plans.
        initial: "fixed" keeps the first n0 arms, which is valid however they were chosen.
            "exchange" draws them again, for a trial that took them from coordinate exchange.
        labels: Whether `treatments` are labels. It matters only if those are whole numbers.
        exposures: For counts with `response.exposure`, how long each subject was followed.

    Returns:
        The `p_value` with its Monte Carlo error `p_value_se`, the trial's own `statistic`, and the
        `null_statistics` of the re-randomised trials.

    Example:
        >>> from planners import Random, rerandomisation_test
        >>> trial = {"subjects": 8, "response": "normal"}
        >>> arms, responses = [0, 1] * 4, [0.1, 2.3, -0.4, 1.9, 0.2, 3.0, 0.5, 2.2]
        >>> rerandomisation_test(trial, Random(), {}, arms, responses).p_value < 0.02
        True
    """
    protocol = scenario if isinstance(scenario, TrialProtocol) else load_scenario(scenario).protocol
    ((name, rule),) = checked_planners({"planner": planner}, protocol, scenario).items()
    history = protocol.observe(
        covariates, treatments, responses, events=events, exposures=exposures, labels=labels
    )
    trial = state_of(protocol, history)
    test = retest(trial, Rule(name, rule), arrivals, replicates, seed, initial, invert=False)
    return Rerandomisation(*test[:4])


def retest(
    trial: TrialState,
    rule: Rule,
    arrivals: ArrayLike | None,
    replicates: int,
    seed: int,
    initial: str,
    invert: bool,
) -> Retest:
    """The same test, of a finished trial's state. `invert` asks for the interval too."""
    protocol, plan, size = trial.protocol, trial.protocol.analysis, trial.subject
    replicates = checks.whole("replicates", replicates, 1, 10**7)
    seed = checks.whole("seed", seed, 0)
    if size < max(protocol.initial, 1) or (protocol.covariates and trial.waiting):
        raise ValueError(
            "the trial is not finished: give an arm for every subject, the initial design included"
        )
    checks.one_of("initial", initial, ["fixed", "exchange"])
    if initial == "fixed" and size == protocol.initial:
        warn(
            "every subject is in the initial design, which is held fixed, so p is 1; if it came "
            'from coordinate exchange, give initial="exchange"'
        )
    again = functools.partial(_again, trial, rule, _gaps(protocol, arrivals, size), seed)
    if protocol.screens:
        same = SamePeople(trial, rule.name)
        next(again("fixed", range(1), None, amend=same.as_recorded))
        again = functools.partial(again, amend=same)
    again = functools.partial(again, initial)
    null, shifting = plan.nulls.item(0), invert or bool(plan.nulls.any())
    lacking = obstacle(protocol) if shifting else None
    if shifting and not lacking and _reads_responses(trial, again):
        lacking = f"a rule that reads no response, unlike {rule.name}"
    if lacking and null:
        raise ValueError(
            f"to test a margin, re-randomisation needs {lacking}; remove analysis.margin"
        )

    shifting, analysis = shifting and not lacking, trial.analysis()
    statistics = np.append(evidence(protocol, analysis)[0, 0], np.empty(replicates))
    arms = np.tile(trial.treatments.astype(np.int8), (1 + replicates * shifting, 1))
    with progress_bar(replicates) as report:
        watch = reporter(protocol, report)
        for batch in cut([range(replicates)], protocol):
            for done in again(batch, None, watch=watch):
                state, places = done.simulator.state, 1 + batch.start + done.trials
                z, stop = evidence(protocol, state.analysis())[:, 0], done.simulator.hidden.stop
                statistics[places] = np.select(
                    [stop == EFFICACY, stop == FUTILITY], [np.inf, -np.inf], z
                )
                if shifting:
                    arms[places] = state.treatments
    shifts, several = ShiftTests(trial, arms), len(protocol.arms) > 2
    held = several and shifting  # The other arms' effects are then held at their estimates.
    if null or held:
        z = shifts.z(null)
        statistics = plan.directions[0] * z if plan.directions[0] else np.abs(z)
    extreme = proportion(statistics >= statistics[0] - TIE)
    low, high = shifts.interval() if invert and shifting else (np.nan, np.nan)
    scale = comparisons(protocol)[0].scale
    notes = {
        note("no_interval", lacking=lacking): lacking,
        note("same_effect"): shifting,
        note("effects_held"): held,
        note("endless_interval"): high - low == np.inf,
        note("no_arm_differs"): several and not held,
    }
    test = extreme.value, extreme.se, statistics.item(0), statistics[1:]
    tested = plan.names[0], analysis.z().item(0), null / scale, 1 if plan.directions[0] else 2
    return Retest(*test, *tested, low / scale, high / scale, [x for x in notes if notes[x]])


def _again(
    trial: TrialState,
    rule: Rule,
    gaps: Floats,
    seed: int,
    initial: str,
    batch: range,
    responses: Floats | None,
    **hooks: Any,
) -> Iterator[Running]:
    """Play these re-randomisations; with other `responses` [B, subjects], if any are given."""
    streams = Streams.of_replicates(seed, batch.start, batch.stop).child(RERANDOMISATION)
    draws = same_subjects(trial, gaps, streams, initial == "exchange")
    if responses is not None:
        draws.responses[:, : trial.subject, 0] = responses
    if trial.screened:
        draws = draws._replace(covariates=np.repeat(trial.screened.covariates, len(batch), axis=0))
    return play(*rule, Simulator(trial.protocol, draws), streams, batch.start, **hooks)


def _reads_responses(trial: TrialState, again: Callable[..., Iterator[Running]]) -> bool:
    """Whether other responses change the decisions in some re-randomisations."""
    others = np.random.default_rng(0).normal(0, 10 * trial.protocol.sigma, (_PROBES, trial.subject))
    real = next(again(range(_PROBES), None)).simulator.state
    try:
        changed = next(again(range(_PROBES), others)).simulator.state
    except DecliningDiffers:
        return True
    return not np.array_equal(real.treatments, changed.treatments)


def rerandomise_table(
    protocol: TrialProtocol, rule: Rule, path: Path, arrivals: str | None, **settings: Any
) -> tuple[Retest, Replayed]:
    """The same test, of a table laid out as the scenario says. `arrivals` names a column."""
    records = read_trial(protocol, path)
    table = records.table
    blank = np.isnan(records.treatments)
    if blank.any():
        problem = "no arm; fill it in, or remove the row if the subject was never allocated"
        raise table.fault(protocol.spec.table.treatment, int(blank.argmax()), problem)
    checked_planners({rule.name: rule.planner}, protocol, None)
    trial = finished(protocol, records)
    replayed = replay(protocol, rule, records)
    times = table.numbers(arrivals) if arrivals else None
    return retest(trial, rule, times, invert=False, **settings), replayed


def _gaps(protocol: TrialProtocol, arrivals: ArrayLike | None, size: int) -> Floats:
    """[1, n] times between arrivals, or [1, 0] if the protocol does not use them."""
    if protocol.schedule.arrival_rate is None and (arrivals is None or not protocol.calendar):
        return np.empty((1, 0))
    table = as_table({"arrivals": [] if arrivals is None else arrivals}, "history")
    times = table.numbers("arrivals", missing=True)
    if times.shape != (size,):
        raise ValueError(
            f"this protocol uses times of arrival; give arrivals, {size} times in rising order"
        )
    if len(wrong := np.flatnonzero(~(np.diff(times, prepend=-np.inf) >= 0))):
        raise ValueError(
            f"arrivals: subject {wrong[0] + 1} has {times[wrong[0]]:g}; give {size} times in "
            "rising order"
        )
    return np.pad(np.diff(times, prepend=times[0]), (0, protocol.subjects - size))[None]
