"""The planned analysis of a finished, real trial."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtrit

from planners.agent import as_planner
from planners.core.recorded import (
    NO_RULE,
    Replayed,
    Rule,
    finished,
    read_trial,
    replay,
    trial_rule,
    warnings_given,
)
from planners.reporting.findings import null_words
from planners.studies.inversion import reach
from planners.studies.notes import about_rules, assumes_variance
from planners.studies.rerandomisation import Retest, retest
from planners.studies.running.measures import few_events
from planners.studies.wording import Note, note
from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.text import listed
from seqdesign_env.common.warn import warn
from seqdesign_env.drafting.columns import Column
from seqdesign_env.inference.analysis import evidence
from seqdesign_env.inference.few_events import FEW
from seqdesign_env.inference.result import Analysis
from seqdesign_env.scenario.comparisons import comparisons, contrasts_at_zero
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.records import Records
from seqdesign_env.scenario.scenario import Scenario, ScenarioLike, load_scenario
from seqdesign_env.scenario.variables import covariates_in
from seqdesign_env.trial.replay import state_of
from seqdesign_env.trial.state import TrialState
from seqdesign_env.trial.stopping import rejections

_CONTRADICTED = 1.25  # An assumed variance gets a warning if the data's SE is off by this factor.
_WILD = 5  # Interquartile ranges from the median; for a normal law, nearly 7 SDs
_FARTHEST_RATIO = 50.0  # The score test is not asked about a log ratio beyond this.


class Findings(NamedTuple):
    """The result of a finished trial.

    Attributes:
        effects: A row for each contrast, by `name`. `estimate`, `standard_error`, `low` and `high`
            are for the whole difference between the arms, on the model's scale, which is a
            logarithm for any ratio. A stated contrast of more than two arms keeps its own scale.
            `p` has this many `sides`, and tests the value `null`.
        arms: A row for each arm, with its `subjects`, its `responses` and their mean.
        left_out: The table's rows that are not analysed, by the reason.
        notes: What to know when reading the result.
        warnings: What may make it misleading. Each was also issued as a warning.
        replay: Whether the trial's rule could have given the recorded arms; None with no rule.
        rerandomisation: That test of the first contrast, if it was asked for.
    """

    effects: pd.DataFrame
    arms: pd.DataFrame
    left_out: dict[str, list[int]]
    notes: list[str]
    warnings: list[str]
    replay: Replayed | None
    rerandomisation: Retest | None


def analyse(
    scenario: ScenarioLike,
    table: Any,
    planner: Any = None,
    *,
    rerandomise: bool = False,
    replicates: int = 2000,
    seed: int = 0,
    arrivals: str | None = None,
    initial: str = "fixed",
) -> Findings:
    """Run a scenario's planned analysis on a finished trial: the same one that a study simulates.

    Args:
        scenario: The scenario under which the trial ran. Its truth is not used.
        table: A file's path, a data frame or a mapping of columns, laid out as the scenario's
            `[table]` says, with the subjects in order of enrolment.
        planner: The rule that allocated them; by default, the scenario's `planner`. If there is
            one, the recorded arms are checked against it.
        rerandomise: Whether to add the re-randomisation test. For a normal response and a rule
            that reads no response, it also gives an interval, and can test a margin.
        replicates: The number of re-randomisations.
        seed: The seed of those re-randomisations.
        arrivals: For that test, under Poisson arrivals or a calendar: the column of times of entry.
        initial: For that test: "fixed" keeps the first n0 arms, and "exchange" draws them again.

    Returns:
        The `effects` and the `arms` as tables, the rows that were `left_out`, the `notes` and
        `warnings`, and any `replay` and `rerandomisation`. An effect is the whole difference
        between two arms under either coding, and a logarithm for any ratio.

    Example:
        >>> from planners import analyse
        >>> trial = {"subjects": 8, "response": "normal", "analysis": {"estimate_sigma": True}}
        >>> table = {"treatment": ["control", "treated"] * 4, "response": [1, 4, 0, 3, 2, 5, 1, 4]}
        >>> analyse(trial, table).effects[["estimate", "low", "high"]].round(2).values.tolist()
        [[3.0, 1.59, 4.41]]
    """
    settings = {"replicates": replicates, "seed": seed, "initial": initial}
    with warnings_given() as said:
        loaded = load_scenario(scenario)
        given = planner if planner is None or isinstance(planner, str) else as_planner(planner)
        rule = trial_rule(loaded, given)
        findings = analyse_by(loaded, table, rule, rerandomise, arrivals, **settings)
    return findings._replace(warnings=said)


def analyse_by(
    scenario: Scenario,
    table: Any,
    rule: Rule | None,
    rerandomise: bool,
    arrivals: str | None,
    **settings: Any,
) -> Findings:
    """Do as `analyse` does, for a rule that is already settled. The caller collects `warnings`."""
    if rerandomise and rule is None:
        raise ValueError(NO_RULE)
    everybody = read_trial(scenario.protocol, table)
    left_out = _left_out(scenario.protocol, everybody)
    records, cautions = everybody.only(~np.isnan(everybody.treatments)), []
    if (size := len(records.table)) > scenario.protocol.people and not scenario.protocol.screens:
        cautions.append(
            f"{records.table.source} has {size} subjects, but the scenario plans for "
            f"{scenario.protocol.subjects}. All are analysed, and any rule is replayed as if it "
            f"planned for {size}"
        )
        scenario = scenario.again(subjects=size)
    protocol = scenario.protocol
    trial = finished(protocol, records)
    _refuse_unknowable(trial, records.table.source)
    effects = _effects(trial)
    cautions += _cautions(scenario, everybody, trial, effects)
    cautions += about_rules(protocol, dict([rule] if rule else []))
    for caution in cautions:
        warn(caution)

    notes: list[str] = [*_notes(protocol, effects, trial.analysis())]
    notes += [
        note("left_out", reason=reason, count=len(rows), rows=rows, many=len(rows) > 1)
        for reason, rows in left_out.items()
    ] or [note("nobody_left_out")]
    replayed = test = None
    if rule:
        replayed = replay(protocol, rule, records)
        notes += [note("replay", finding=x, exact=replayed.exact) for x in replayed.notes]
    if rule and rerandomise:
        times = records.table.numbers(arrivals) if arrivals else None
        test = retest(trial, rule, times, invert=True, **settings)
        notes += test.notes
    return Findings(effects, _arms(protocol, records), left_out, notes, [], replayed, test)


def _refuse_unknowable(trial: TrialState, source: str) -> None:
    """Refuse an effect that the responses cannot tell from the model's other terms."""
    protocol, plan = trial.protocol, trial.protocol.analysis
    seen = ~np.isnan(np.atleast_3d(trial.responses)[0, :, 0])
    arms, terms, basis = trial.treatments[0, seen], plan.regression.terms, plan.regression.basis
    idle = [repr(name) for k, name in enumerate(protocol.arms) if k not in arms]
    if idle and (plan.marginal or not protocol.spec.doses):  # A curve needs only some of the doses.
        raise ValueError(
            f"{source} has no response on the arm {listed(idle)}, so it cannot be compared; fill "
            "in the responses, or take it out of arms"
        )
    features, codes = (
        terms.features(trial.covariates[0, : len(seen)][seen], basis.origin),
        terms.coding.codes,
    )
    sizes = np.maximum(np.abs(features).max(axis=0), np.sqrt(np.diag(basis.ridge)))
    rows, averaged = features * codes[arms] / sizes, features.mean(axis=0) * (codes[1:] - codes[0])
    wanted = (averaged if plan.marginal else basis.vectors(plan.contrasts)) / sizes
    missed = wanted - wanted @ np.linalg.pinv(rows, 1e-10) @ rows
    if (unknown := np.abs(missed).max(axis=1) > 1e-6 * np.abs(wanted).max(axis=1)).any():
        raise ValueError(
            f"in {source}, {plan.names[unknown.argmax()]} cannot be told apart from the model's "
            "other terms; adjust for fewer in analysis.terms, or change analysis.contrasts"
        )


def _left_out(protocol: TrialProtocol, records: Records) -> dict[str, list[int]]:
    arms, blank = records.treatments, np.isnan(records.responses[:, 0])
    reasons = {
        "with no arm": np.isnan(arms),
        "as declined": arms == len(protocol.arms),
        "as lost": records.lost & (arms < len(protocol.arms)),
        "with no response": blank & ~records.lost & (arms < len(protocol.arms)),
    }
    rows = np.array(records.table.rows)
    return {reason: rows[chosen].tolist() for reason, chosen in reasons.items() if chosen.any()}


def _arms(protocol: TrialProtocol, records: Records) -> pd.DataFrame:
    """Each arm's size and its plain mean response, with no adjustment."""
    given = records.treatments == np.arange(len(protocol.arms))[:, None]
    answered = given & ~np.isnan(records.responses[:, 0])
    counts, totals = answered.sum(axis=1), (answered @ np.nan_to_num(records.responses)).T
    columns = {"subjects": given.sum(axis=1), "responses": counts}
    means = totals[0] / np.where(counts, counts, np.nan)
    if "events" in protocol.family.parts:
        columns |= {"events": totals[1].astype(np.int64), "mean_time_followed": means}
    else:
        columns["mean"] = means
    if protocol.family.exposure:
        columns["rate"] = totals[0] / np.where(counts, totals[1], np.nan)
    return pd.DataFrame(columns, pd.Index(protocol.arms, name="arm"))


def _effects(trial: TrialState) -> pd.DataFrame:
    """`Findings.effects`. With interim looks it has no verdict, which needs their boundaries."""
    protocol, analysis = trial.protocol, trial.analysis()
    plan, settings = protocol.analysis, protocol.spec.analysis
    words, scales = zip(*comparisons(protocol), strict=True)
    values = analysis.effects[0], analysis.errors[0], *_interval(analysis, settings.alpha)
    keys = "estimate", "standard_error", "low", "high"
    sides, tails = np.where(plan.directions == 0, 2, 1), ndtr(-evidence(protocol, analysis)[0])
    columns: dict[str, Any] = dict(zip(keys, np.divide(values, scales), strict=True))
    columns["p"] = np.minimum(sides * tails, 1.0)
    if settings.multiplicity == "holm":
        order = np.argsort(tails)
        steps = np.maximum.accumulate(tails[order] * np.arange(len(order), 0, -1))
        columns["p_holm"] = np.minimum(sides * steps[np.argsort(order)], 1.0)
    if not protocol.spec.stopping.looks:
        no_looks, no_stop = np.empty((1, 0), np.int64), np.zeros(1, np.int64)
        columns["significant"] = rejections(trial, analysis, no_looks, no_stop)[0]
    columns |= {"null": plan.nulls / scales, "sides": sides, "separated": analysis.separated[0]}
    return pd.DataFrame(columns | {"comparison": words}, pd.Index(plan.names, name="name"))


def _interval(analysis: Analysis, alpha: float) -> Floats:
    """[2, m] the ends of the values that `Analysis.covers` holds, for one trial."""
    estimates, errors, freedom = analysis.effects[0], analysis.errors[0], analysis.freedom[0]
    t = stdtrit(np.where(np.isinf(freedom), 1.0, freedom), alpha / 2)
    quantiles = np.where(np.isinf(freedom), ndtri(alpha / 2), t)
    ends: Floats = estimates + np.outer([1, -1], quantiles * errors)
    by_score = ~np.isnan(analysis.scores[0]) & bool(analysis.score_test)
    for k in np.flatnonzero(by_score & np.isfinite(errors)).tolist():

        def kept(value: float, k: int = k) -> bool:
            # Only a ratio is ever separated here, and its interval may then reach 0 or infinity.
            limit = _FARTHEST_RATIO if analysis.separated[0, k] else np.inf
            values = np.full(analysis.effects.shape, np.clip(value, -limit, limit))
            return bool(analysis.covers(values, alpha)[0, k])

        ends[:, k] = [reach(kept, estimates[k], side * errors[k], 40) for side in (-1, 1)]
    return ends


def _notes(protocol: TrialProtocol, effects: pd.DataFrame, analysis: Analysis) -> Iterator[Note]:
    """What was fitted, and what the p-values test."""
    plan, settings, family = protocol.analysis, protocol.spec.analysis, protocol.family
    terms = plan.regression.terms
    used = sorted(covariates_in(terms) - set(plan.strata))
    adjusted = [protocol.covariates[k].name for k in used]
    averaged = bool(plan.marginal and adjusted)
    yield note("adjusted", covariates=adjusted, strata=list(settings.strata), averaged=averaged)
    if not plan.marginal and settings.contrasts is None:
        if terms.of_treatment[terms.of_covariates].any():
            yield note("at_the_means")
        if len(protocol.factors.factors) > 1:
            yield note("main_effects")
    if plan.marginal:
        if scored := list(effects["comparison"][~np.isnan(analysis.scores[0])]):
            yield note("score_test", comparisons=scored)
        if small := list(effects["comparison"][np.isfinite(analysis.freedom[0])]):
            yield note("small_sample", comparisons=small)
    if assumes_variance(protocol):
        sigmas = [f"{x:.4g}" for x in family.dispersions[: None if family.by_arm else 1]]
        yield note("known_variance", sigmas=sigmas if family.has_scale else [])
    for _, rows in effects[effects["sides"] == 1].groupby("null", sort=False):
        null, level = null_words(protocol, rows["null"].iloc[0]), settings.alpha / settings.sides
        yield note("one_sided", comparisons=list(rows["comparison"]), level=level, null=null)
    if "p_holm" in effects:
        yield note("holms_p")
    elif len(effects) > 1:
        yield note("tested_alone")


def _wild_responses(protocol: TrialProtocol, records: Records) -> Iterator[str]:
    """Point out the normal response that lies farthest from the rest of its arm, if it is wild."""
    responses = pd.Series(records.responses[:, 0])
    if not protocol.family.has_scale or responses.count() < 12:  # Quartiles of fewer are too rough.
        return
    gaps = responses - responses.groupby(records.treatments).transform("median")
    spread = gaps.quantile(0.75) - gaps.quantile(0.25)
    if spread > 0 and (count := (gaps.abs() > _WILD * spread).sum()):
        index = int(gaps.abs().argmax())
        problem = (
            f"{responses[index]:g} is far from the other responses on its arm ({count} such in "
            "all). It is analysed as it stands, and can sway the result; check it and its unit"
        )
        yield str(records.table.fault(protocol.spec.table.response, index, problem))


def _cautions(
    scenario: Scenario, everybody: Records, trial: TrialState, effects: pd.DataFrame
) -> Iterator[str]:
    """What may make the result misleading."""
    protocol, column = scenario.protocol, scenario.protocol.spec.table.response
    responses = everybody.responses[:, 0]
    if (stray := np.isnan(everybody.treatments) & ~np.isnan(responses)).any():
        problem = f"a response with no arm is left out ({stray.sum()} in all); fill in the arm"
        yield str(everybody.table.fault(column, int(stray.argmax()), problem))
    codes = Column(everybody.table.with_column(column, responses.tolist()), column).doubts()
    yield from codes or _wild_responses(protocol, everybody)
    yield from contrasts_at_zero(protocol)
    for words in effects["comparison"][effects["separated"]]:
        instead = "half an event" if protocol.analysis.marginal else "a weak prior"
        yield (
            f"{words} has no finite estimate (separation), as when an arm has no event. The "
            f"one shown rests on {instead}, and p is from a score test. Where p and the interval "
            "disagree, trust p"
        )
    for words in effects["comparison"][~np.isfinite(effects["standard_error"])]:
        yield f"{words} has too few responses for a standard error"
    if few_events(trial)[0]:
        yield (
            f"an arm has few events: under {FEW}, or for a binary response under {FEW} of either "
            "outcome. The intervals and p-values are then only approximate"
        )
    if protocol.spec.stopping.looks:
        yield (
            "the trial had interim looks, and the estimates, intervals and p-values take no "
            "account of them. A p-value below alpha need not pass the stopping boundary"
        )
    if assumes_variance(protocol):
        ratio, fix = _error_from_residuals(scenario, trial)
        if 0 < ratio < np.inf and max(ratio, 1 / ratio) > _CONTRADICTED:
            yield (
                "the analysis takes the responses' variance from the scenario, but these responses "
                f"give a standard error {ratio:.3g} times as large; {fix}"
            )


def _error_from_residuals(scenario: Scenario, trial: TrialState) -> tuple[float, str]:
    """The standard error that the responses' own spread gives, over the stated one; and the fix."""
    family = scenario.protocol.family
    if key := family.variance_setting:
        other = scenario.again(analysis=scenario.setting("analysis") | {key: True}).protocol
        ratio = state_of(other, trial.history(0)).analysis().errors.item(0)
        return ratio / trial.analysis().errors.item(0), f"set analysis.{key} = true"
    rows = scenario.protocol.model.rows_taken(
        trial.covariates[0, : trial.subject], trial.treatments[0]
    )
    means = family.mean(rows @ trial.estimate[0])
    squares = (trial.responses[0] - means) ** 2 / family.variance(means)  # Pearson's
    spare = max(np.count_nonzero(~np.isnan(squares)) - rows.shape[1], 1)
    return float(np.sqrt(np.nansum(squares) / spare)), "correct the family's variance"
