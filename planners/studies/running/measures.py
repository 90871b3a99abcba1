"""What is measured on each finished trial."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from planners.core.coins import shares
from planners.core.counts import Tally, factors_of
from planners.core.play import Running, per_decision
from planners.core.policy import Planner
from planners.studies.measure_table import suffix
from seqdesign_env.common.arrays import Array, Bools, Floats, exp_finite, slices
from seqdesign_env.inference.few_events import FEW
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.simulator import Simulator
from seqdesign_env.trial.state import TrialState
from seqdesign_env.trial.stopping import REASONS

Columns: TypeAlias = dict[str, Array]
"""Measures by name, each with an entry for every trial."""

Own: TypeAlias = Mapping[str, Callable[[TrialState], ArrayLike]]
"""A user's measures by name. Each gives a number for every finished trial of a state."""

DECISIONS = ("arms", "selected", "people")
"""The columns from `Simulator.decisions`. They have an entry for each subject, and are not kept."""


class MeasureError(ValueError):
    """A user's measure failed, or gave something other than a number for each trial."""


def measure(done: Running, planner: Planner, effects: Floats, own: Own) -> Columns:
    """The columns of `Study.trials` for finished trials, with their `DECISIONS`.

    `effects` [B, m] are the whole batch's true ones. Efficiency and loss are left to `Batch`.
    """
    simulator = done.simulator
    protocol = simulator.protocol
    log_psi = simulator.log_psi()
    counted, unknown = protocol.family.threshold is not None, np.full(len(log_psi), np.nan)
    return {
        **_timing(simulator),
        "psi": exp_finite(log_psi),
        "log_psi": log_psi,
        "guess_rate": per_decision(done, done.guesses),
        **_site_guesses(done, planner),
        "certain_share": per_decision(done, done.certain),
        "failures": np.where(counted, simulator.state.failures, np.nan),
        "avoidable_failures": simulator.avoidable_failures() if counted else unknown,
        **_imbalances(simulator, planner),
        **_inference(simulator, effects[done.trials]),
        "private_draws": done.drew,
        **_arm_totals(simulator),
        **simulator.decisions(),
        "efficiency": unknown,
        "loss": unknown,
        **{name: _own(name, function, simulator.state) for name, function in own.items()},
    }


def _own(name: str, function: Callable[[TrialState], ArrayLike], state: TrialState) -> Floats:
    """[B] a user's measure. The function gets a copy of the trials, so it can harm nothing."""
    count = len(state)
    copy = dataclasses.replace(state, memory={})[np.arange(count)]
    try:
        given = function(copy)
    except Exception as error:
        raise MeasureError(f"measure {name!r} failed: {type(error).__name__}: {error}") from error
    try:
        values: Any = np.ma.asarray(given)
    except ValueError:  # Rows of unequal lengths
        values = np.ma.asarray(None)
    if values.dtype.kind not in "biuf":
        problem = f"{given!r:.60}; give real numbers, with NaN for a trial that has no value"
    elif values.shape != (count,):
        problem = (
            f"the shape {values.shape} for a state of {count} trials; give one number for each "
            "trial, as state.treatments.mean(axis=1) does"
        )
    elif np.isinf(values.filled(0)).any():
        problem = "an infinite value, which has no mean; give NaN for a trial that has no value"
    else:
        return np.array(values.astype(np.float64).filled(np.nan))
    raise MeasureError(f"measure {name!r} gave {problem}")


def measure_analysis(done: Running, effects: Floats) -> Columns:
    """The part of `measure` that concerns the trials' sizes, arms and final analysis."""
    simulator = done.simulator
    columns = _timing(simulator) | _inference(simulator, effects[done.trials])
    return columns | _arm_totals(simulator) | simulator.decisions()


def measure_null(done: Running) -> Columns:
    """Whether each contrast was declared significant, in trials that were run under the null."""
    simulator = done.simulator
    rejected = simulator.rejections(simulator.state.analysis())
    verdicts = {f"null_rejected{suffix(k)}": column for k, column in enumerate(rejected.T)}
    return verdicts | {"null_few_events": few_events(simulator.state)}


def with_reasons(columns: Columns) -> Columns:
    """The columns, with each code in `stop` replaced by its reason, such as "futility"."""
    return columns | {"stop": np.take(REASONS, columns["stop"])}


def _timing(simulator: Simulator) -> Columns:
    """Why each trial ended, and when: in subjects, and where they apply in events and time."""
    protocol = simulator.protocol
    columns: Columns = {"subjects": simulator.allocated, "stop": simulator.hidden.stop}
    if protocol.screens:
        columns["screened"] = simulator.state.arrivals
    if "events" in protocol.family.parts:
        columns["events"] = simulator.state.events()
    if protocol.calendar:
        columns["duration"] = simulator.hidden.clocks.now[:, 0]
    return columns


def _arm_totals(simulator: Simulator) -> Columns:
    """The number of subjects on each arm, as the columns `arm_0`, `arm_1` and so on."""
    treatments, arms = simulator.state.treatments, range(len(simulator.protocol.arms))
    return {f"arm_{arm}": np.sum(treatments == arm, axis=1) for arm in arms}


def _inference(simulator: Simulator, truth: Floats) -> Columns:
    """The columns for the final analysis of each contrast, whose true values are `truth` [B, m]."""
    protocol = simulator.protocol
    analysis = simulator.state.analysis()
    results: Columns = {
        "true_effect": truth,
        "estimate": analysis.effects,
        "standard_error": analysis.errors,
        "covered": analysis.covers(truth, protocol.spec.analysis.alpha),
        "rejected": simulator.rejections(analysis),
        "separated": analysis.separated,
    }
    contrasts = range(truth.shape[1])
    columns = {name + suffix(k): x[:, k] for k in contrasts for name, x in results.items()}
    return columns | {"few_events": few_events(simulator.state)}


def few_events(state: TrialState) -> Bools:
    """[B] whether some arm has few events; or, for a binary response, few subjects without one.

    A curve in the dose draws on all the doses, so the events are shared among its coefficients.
    """
    if (events := state.protocol.family.events(np.atleast_3d(state.responses))) is None:
        return np.zeros(len(state), np.bool_)
    answered = ~np.isnan(events[..., :1])
    own = state.treatments[:, None] == np.arange(len(state.protocol.arms))[:, None]
    totals, plan = own @ np.where(answered, events, 0.0), state.protocol.analysis
    if state.protocol.spec.doses and not plan.marginal:
        coefficients = len(plan.regression.terms.names) - len(plan.regression.terms.of_covariates)
        totals = totals.sum(axis=1, keepdims=True) / coefficients
    few: Bools = (totals.round(9) < FEW).any(axis=(1, 2))
    return few


def _target(protocol: TrialProtocol, planner: Planner) -> Floats:
    """[arms] the shares of the planner's own ratio if it has one, and otherwise the scenario's."""
    return shares(getattr(planner, "ratio", None) if planner.command else None, protocol)


def _site_guesses(done: Running, planner: Planner) -> Columns:
    """How often a recruiter is right who guesses the arm that is furthest behind at their site.

    An arm is behind by how far its count is below its target share. Among tied arms the recruiter
    takes the one with the largest share, and failing that draws lots.
    """
    state, protocol = done.simulator.state, done.simulator.protocol
    if not protocol.spec.recruiter:
        return {}
    target, treatments = _target(protocol, planner), state.treatments
    column = list(protocol.spec.covariates).index(protocol.spec.recruiter.sees)
    sites, right = state.covariates[:, : state.subject, column], np.empty(len(state))
    for part in slices(len(state), state.subject * len(target)):
        order = np.argsort(sites[part], axis=1, kind="stable")  # By site, and then by arrival
        given = np.take_along_axis(treatments[part], order, 1)[..., None] == np.arange(len(target))
        opens = np.diff(np.take_along_axis(sites[part], order, 1), prepend=np.inf) != 0
        before = np.cumsum(given, axis=1) - given
        counts = before - np.maximum.accumulate(before * opens[..., None], axis=1)
        behind = (counts.sum(axis=2, keepdims=True) + 1e-4) * target - counts
        guesses = behind > behind.max(axis=2, keepdims=True) - 1e-9
        chances = np.sum(guesses & given, axis=2) / guesses.sum(axis=2)
        right[part] = np.sum(chances, axis=1, where=order >= protocol.initial)
    return {"site_guess_rate": per_decision(done, right)}


def _imbalances(simulator: Simulator, planner: Planner) -> Columns:
    """The range of the arms' counts: overall, and its mean over the occupied margins and strata.

    Counts are scaled by the target shares. Continuous covariates are cut at their medians for
    every planner alike.
    """
    protocol = simulator.protocol
    tally = Tally(protocol, factors_of(protocol, "factors", True, None), len(simulator))
    tally.update(simulator.state)
    target = _target(protocol, planner)
    by_arm = [tally.counts[..., arm] * (target.min() / share) for arm, share in enumerate(target)]
    most = np.maximum.reduce(by_arm)
    spread = most - np.minimum.reduce(by_arm)
    strata = tally.offsets[-1]
    groups = {"overall": slice(1), "marginal": slice(1, strata), "stratum": slice(strata, None)}
    return {
        f"imbalance_{name}": spread[:, part].sum(axis=1)
        / np.maximum((most[:, part] > 0).sum(axis=1), 1)
        for name, part in groups.items()
    }
