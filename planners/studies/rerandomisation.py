"""The re-randomisation test of a finished trial."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from planners.core.allocation import read_trial
from planners.core.play import play
from planners.core.progress import progress_bar, reporter
from planners.studies.compare import checked_planners
from planners.studies.running.execution import cut
from planners.studies.statistics import proportion
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.streams import RERANDOMISATION, Streams
from seqdesign_env.inference.analysis import evidence
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.records import as_columns
from seqdesign_env.scenario.scenario import ScenarioLike, load_scenario
from seqdesign_env.tables.table import as_table
from seqdesign_env.trial.draws import same_subjects
from seqdesign_env.trial.replay import state_of
from seqdesign_env.trial.simulator import Simulator
from seqdesign_env.trial.stopping import EFFICACY, FUTILITY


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

    Every allocation keeps within the scenario's supply. In a trial that screens, list everybody who
    came, as for `TrialProtocol.observe`. The same people are then enrolled every time.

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
    replicates = checks.whole("replicates", replicates, 1, 10**7)
    seed = checks.whole("seed", seed, 0)
    history = protocol.observe(
        covariates, treatments, responses, events=events, exposures=exposures, labels=labels
    )
    trial = state_of(protocol, history)
    size = trial.subject
    if size < max(protocol.initial, 1) or (protocol.covariates and trial.waiting):
        raise ValueError(
            "the trial is not finished: give an arm for every subject, the initial design included"
        )
    if protocol.analysis.nulls.any():
        raise ValueError(
            "re-randomisation tests for no effect, not for a margin; remove analysis.margin"
        )
    checks.one_of("initial", initial, ["fixed", "exchange"])
    if initial == "fixed" and size == protocol.initial:
        warnings.warn(
            "every subject is in the initial design, which is held fixed, so p is 1; if it came "
            'from coordinate exchange, give initial="exchange"',
            stacklevel=2,
        )
    if trial.declined:
        warnings.warn(
            "a person who was declined has no response, so the same people are enrolled in every "
            "re-randomisation. The p-value is exact only if who was declined did not depend on the "
            "arms of earlier subjects. Under a rule that declines, such as Rationing, it did",
            stacklevel=2,
        )
    observed = float(evidence(protocol, trial.analysis())[0, 0])

    gaps = _gaps(protocol, arrivals, size)
    statistics = np.empty(replicates)
    with progress_bar(replicates) as report:
        watch = reporter(protocol, report)
        for batch in cut([range(replicates)], protocol):
            streams = Streams.of_replicates(seed, batch.start, batch.stop).child(RERANDOMISATION)
            draws = same_subjects(trial, gaps, streams, initial == "exchange")
            for done in play(name, rule, Simulator(protocol, draws), streams, batch.start, watch):
                z = evidence(protocol, done.simulator.state.analysis())[:, 0]
                stop = done.simulator.hidden.stop
                statistics[batch.start + done.trials] = np.select(
                    [stop == EFFICACY, stop == FUTILITY], [np.inf, -np.inf], z
                )
    extreme = proportion(np.append(statistics >= observed - 1e-7, True))
    return Rerandomisation(extreme.value, extreme.se, observed, statistics)


def rerandomise_table(
    protocol: TrialProtocol, planner: Any, path: Path, arrivals: str | None, **settings: Any
) -> Rerandomisation:
    """The same test, of a table laid out as the scenario says. `arrivals` names a column."""
    records = read_trial(protocol, path)
    table = records.table
    blank = np.isnan(records.treatments)
    if blank.any():
        problem = "no arm; fill it in, or remove the row if the subject was never allocated"
        raise table.fault(protocol.spec.table.treatment, int(blank.argmax()), problem)
    return rerandomisation_test(
        protocol,
        planner,
        as_columns(protocol.spec, records, outcomes=False),
        records.treatments,
        records.responses,
        arrivals=table.numbers(arrivals) if arrivals else None,
        labels=False,
        **settings,
    )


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
