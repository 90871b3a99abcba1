"""The re-randomisation test of a finished trial."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from planners.benchmark.compare import checked_planners
from planners.benchmark.execution import cut
from planners.benchmark.statistics import proportion
from planners.play import play
from seqdesign_env import checks
from seqdesign_env.analysis import analyse, evidence
from seqdesign_env.arrays import Floats
from seqdesign_env.draws import Draws, initial_design
from seqdesign_env.history import record
from seqdesign_env.ledger import ALLOCATED, OBSERVED, WAITING
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.scenario import ScenarioLike, load_scenario
from seqdesign_env.simulator import Simulator
from seqdesign_env.stopping import EFFICACY, FUTILITY
from seqdesign_env.streams import Streams


class Rerandomisation(NamedTuple):
    """The p-value and its Monte Carlo error; the trial's statistic, and the re-randomised ones."""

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
    arrivals: ArrayLike | None = None,
) -> Rerandomisation:
    """Test that no subject's response depends on the arm, under the rule that allocated them.

    The subjects, their order and their responses stay as they were, and `planner` allocates them
    again, initial design included. The statistic is the first contrast's Wald |z|, or its z towards
    the good outcome if the analysis is one-sided. Under interim looks, an earlier stop for efficacy
    counts as more extreme and one for futility as less.

    Args:
        scenario: The trial's scenario or protocol. Its truth is not used.
        planner: The rule that allocated the trial.
        covariates: A table with a row for each subject, in order of enrolment.
        treatments: Their actions.
        responses: Their responses; NaN for a dropout.
        replicates: The number of re-randomisations.
        seed: For those.
        arrivals: The subjects' arrival times, which a protocol with Poisson arrivals needs.
    """
    protocol = scenario if isinstance(scenario, TrialProtocol) else load_scenario(scenario).protocol
    ((name, rule),) = checked_planners({"planner": planner}, protocol).items()
    replicates, seed = (
        checks.whole("replicates", replicates, 1, 10**7),
        checks.whole("seed", seed, 0),
    )
    trial = record(protocol, covariates, treatments, responses)
    size = int(trial.tallies[0, ALLOCATED])
    if size < max(protocol.initial, 1) or (protocol.covariates and np.any(trial.status == WAITING)):
        raise ValueError(
            "the trial is not finished: give an arm for every subject, the initial design included"
        )
    observed = float(evidence(protocol, analyse(protocol, trial))[0, 0])

    # At β = 0 these deviates give each subject the real response, whichever the arm.
    noise = 1 - trial.responses if protocol.family.logistic else trial.responses
    noise = np.where(trial.status == OBSERVED, noise, np.nan)
    gaps, statistics = _gaps(protocol, arrivals, size), np.empty(replicates)
    for batch in cut([range(replicates)], protocol):
        streams = Streams.of_replicates(seed, batch.start, batch.stop)
        fixed = [
            np.repeat(x, len(batch), axis=0)
            for x in (0 * trial.estimate, trial.covariates, noise, gaps)
        ]
        draws = Draws._make([*fixed, initial_design(protocol, fixed[1], streams)])
        for done in play(name, rule, Simulator(protocol, draws, size), streams, batch.start):
            z, stop = (
                evidence(protocol, analyse(protocol, done.simulator.state.ledger))[:, 0],
                done.simulator.course.stop,
            )
            statistics[batch.start + done.trials] = np.select(
                [stop == EFFICACY, stop == FUTILITY], [np.inf, -np.inf], z
            )
    extreme = proportion(np.append(statistics >= observed - 1e-7, True))
    return Rerandomisation(extreme.value, extreme.se, observed, statistics)


def _gaps(protocol: TrialProtocol, arrivals: ArrayLike | None, size: int) -> Floats:
    """[1, n] times between arrivals, or [1, 0] if the protocol does not use them."""
    if protocol.schedule.arrival_rate is None:
        return np.empty((1, 0))
    times = np.asarray([] if arrivals is None else arrivals, np.float64)
    if times.shape != (size,) or not np.all(np.diff(times) >= 0):
        raise ValueError(
            f"this protocol has Poisson arrivals; give arrivals, {size} times in increasing order"
        )
    return np.pad(np.diff(times, prepend=times[0]), (0, protocol.subjects - size))[None]
