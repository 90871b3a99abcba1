"""Notes on a study's results, which are worked out from its trials whenever they are asked for."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from planners.reporting import tables, validity
from planners.studies import statistics
from planners.studies.measure_table import by_planner, every_contrast, false_claims, is_false
from planners.studies.storage.manifest import scenario_of
from planners.studies.wording import Note, note
from seqdesign_env.common.text import MOST_LISTED, listed
from seqdesign_env.inference.few_events import FEW
from seqdesign_env.scenario.analysis_plan import why_not_marginal
from seqdesign_env.scenario.effects import lacking_terms
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.trial import extra_subjects
from seqdesign_env.trial.enrolment import places_differ
from seqdesign_env.trial.true_effects import effects_of_first

_SOME = 0.01  # Separation, or a missing standard error, is mentioned from this share of trials.
_OFTEN, _MOSTLY = 0.05, 0.5  # Few events are mentioned from these shares: in full, and in brief.
_MISSED_SHARE = 0.01  # The least miss in an arm's share of the subjects that is mentioned
_SKEWED = 1.0  # Errors with more skewness than this have a long tail.
_MATERIAL = 0.5  # True effects differ materially from this many of a trial's standard errors.
_Groups: TypeAlias = Mapping[str, pd.DataFrame]  # Each planner's trials
_Scenario: TypeAlias = Callable[[], Scenario | None]


def about_trials(ratios: Mapping[str, Any], trials: pd.DataFrame) -> Iterator[Note]:
    """Few events, separation, unreached events, missing standard errors and missed ratios.

    `ratios` has the ratio that each planner aims at, if any, and `trials` has all their rows.
    """
    groups = by_planner(trials)
    share, null = (max(_shares(groups, x).values()) for x in ("few_events", "null_few_events"))
    if max(share, null) >= _OFTEN:
        detail = max(share, null) < _MOSTLY
        of_null = share < (_OFTEN if detail else _MOSTLY)
        yield note("few_events", detail, share=null if of_null else share, null=of_null, few=FEW)
    shares = _shares(groups, "separated")
    if (most := max(shares.values())) >= _SOME:
        least, many = min(shares.values()), len(shares) > MOST_LISTED
        yield note("separation", detail=True, shares=shares, least=least, most=most, many=many)
    if short := (trials["stop"] == "exhausted").mean():
        yield note("unreached_events", percent=100 * short)
    if blank := [x for x, own in groups.items() if np.isinf(own["standard_error"]).mean() >= _SOME]:
        yield note("no_standard_error", planners=blank)
    for name, ratio in ratios.items():
        counts = validity.arm_counts(groups[name])
        if validity.misses_ratio(counts, ratio, _MISSED_SHARE):
            means = counts.mean(axis=0)
            parts = means, means.sum() * np.divide(ratio, sum(ratio))
            got, wanted = (" : ".join(f"{x:.1f}" for x in part) for part in parts)
            yield note("missed_ratio", planner=name, got=got, wanted=wanted, means=means)


def about_measures(
    manifest: Mapping[str, Any], trials: pd.DataFrame, known: Scenario | None = None
) -> Iterator[Note]:
    """Where the extra subjects, error rates, guess rates or the user's measures need care.

    Some causes are found from the study's scenario, if that is `known` or can be made again.
    """

    @functools.cache
    def scenario() -> Scenario | None:
        with contextlib.suppress(ValueError):
            return known or scenario_of(manifest, criterion={})
        return None

    groups = by_planner(trials)
    if "extra_subjects" in trials:
        most = extra_subjects.MOST
        if counts := _counts(trials, trials["extra_subjects"] >= most * trials["subjects"]):
            yield note("inestimable", counts=counts, most=most)
        yield from _disagreement(groups, "")
    if "stressed_extra_subjects" in trials:
        yield from _disagreement(groups, "stressed_")
    yield from _coverage(manifest, groups, scenario)
    yield from _false_claims(manifest, groups)
    yield from _changing_effect(manifest, trials, scenario)
    drew = every_contrast(trials, "private_draws").any(axis=1) & trials["guess_rate"].notna()
    if drew.any():
        yield note("private_draws", planners=list(_counts(trials, drew)))
    yield from unknown_measures(manifest, trials)


def unknown_measures(manifest: Mapping[str, Any], trials: pd.DataFrame) -> Iterator[Note]:
    """A note on each of the user's measures that is NaN in some trial."""
    for name in manifest["measures"]:
        if counts := _counts(trials, trials[name].isna()):
            yield note("unknown_measure", name=name, counts=counts)


def _counts(trials: pd.DataFrame, chosen: pd.Series) -> dict[str, int]:
    """How many of the chosen trials each rule has, if it has any."""
    return {name: len(own) for name, own in by_planner(trials[chosen]).items()}


def _shares(groups: _Groups, column: str) -> dict[str, float]:
    """For each rule, the share of its trials in which this column is true for any contrast."""
    return {x: float(every_contrast(own, column).any(axis=1).mean()) for x, own in groups.items()}


def _disagreement(groups: _Groups, prefix: str) -> Iterator[Note]:
    """Check the formula for the extra subjects against the simulated squared errors."""
    formula, simulated = f"{prefix}extra_subjects", f"{prefix}simulated_extra_subjects"
    # For each rule, the subjects that each trial needs in all: by the formula, and by its error.
    needed = {x: (own["subjects"] + own[formula]).to_numpy() for x, own in groups.items()}
    implied = {x: (own["subjects"] + own[simulated]).to_numpy() for x, own in groups.items()}
    common, best = np.zeros(1), min(groups, key=lambda name: groups[name][formula].mean())
    if cox := "events" in groups[best]:
        # The formula takes Cox's analysis in a Poisson form, which has a target and a scale of its
        # own. So only the ratios of the rules' real squared errors are checked.
        errors = {
            x: ((own[f"{prefix}estimate"] - own[f"{prefix}true_effect"]) ** 2).to_numpy()
            for x, own in groups.items()
        }
        scale = needed[best].mean() / max(errors[best].mean(), 1e-300)
        implied = {name: scale * squared for name, squared in errors.items()}
        common = (implied[best] - needed[best]) / needed[best].mean()
    found, gaps = [], {}
    for name, own in groups.items():
        gap = statistics.mean(implied[name] - needed[name] - common * implied[name].mean())
        # Squared errors are skewed, so a few trials understate their spread. This is its floor.
        floor = np.sqrt(2 * np.mean(needed[name] ** 2) / len(own))
        if abs(gap.value) > 3 * max(gap.se, floor):
            stated, gaps[name] = own[formula].mean(), gap.value
            figure = tables.with_error(stated + gap.value, gap.high - gap.value)
            found.append(f"{figure} for {name}, not {stated:z.{int(abs(stated) < 10)}f}")
    if found:
        each, stressed = listed(found, "; "), bool(prefix)
        yield note("disagreement", gaps=gaps, implied=each, stressed=stressed, cox=cox, best=best)


def _misses_by_a_tail(trials: pd.DataFrame, alpha: float) -> bool:
    """Whether any contrast has low coverage, with errors that are far from symmetric."""
    for column in every_contrast(trials, "covered").columns:
        k = column.removeprefix("covered")
        if validity.exceeds(~trials[column], alpha):
            from scipy.stats import skew  # Slow to import

            if abs(skew(trials[f"estimate{k}"] - trials[f"true_effect{k}"])) > _SKEWED:
                return True
    return False


def _coverage(manifest: Mapping[str, Any], groups: _Groups, scenario: _Scenario) -> Iterator[Note]:
    """Intervals that cover too seldom or too often, with any cause that the study shows."""
    alpha = validity.alpha_of(manifest)
    if skewed := [x for x, own in groups.items() if _misses_by_a_tail(own, alpha)]:
        protocol = known.protocol if (known := scenario()) else None
        remedy = protocol is not None and not (
            protocol.family.has_scale or why_not_marginal(protocol.spec, protocol.family)
        )
        yield note("long_tail", planners=skewed, remedy=remedy)
    if wide := {x: own for x, own in groups.items() if validity.falls_short(~own.covered, alpha)}:
        few = max(_shares(wide, "few_events").values()) >= _OFTEN
        coins = {x["name"] for x in manifest["planners"] if x["settings"].get("class") == "Random"}
        balanced = not few and wide.keys() - coins
        lacking = lacking_terms(known) if balanced and (known := scenario()) else []
        margin = manifest["scenario"].get("analysis", {}).get("margin")
        causes = {"few_events": few, "lacking": lacking, "margin": margin}
        yield note("wide_intervals", True, planners=list(wide), level=1 - alpha, **causes)


def _false_claims(manifest: Mapping[str, Any], groups: _Groups) -> Iterator[Note]:
    alpha, contrasts = validity.alpha_of(manifest), manifest["contrasts"]
    if false := [name for k, name in enumerate(contrasts) if is_false(manifest, k)]:
        yield note("false_hypothesis", contrasts=false)
    holm = manifest["scenario"].get("analysis", {}).get("multiplicity") == "holm"
    if manifest["familywise"] and len(contrasts) > 1 and not holm:
        claims = [false_claims(manifest, own) for own in groups.values()]
        if high := [x.mean() for x in claims if validity.exceeds(x, alpha)]:
            yield note("familywise_error", rate=max(high), alpha=alpha)


def _changing_effect(
    manifest: Mapping[str, Any], trials: pd.DataFrame, known: _Scenario
) -> Iterator[Note]:
    """Where early subjects have another effect than late ones, and may alone be compared."""
    short, long = np.quantile(trials["subjects"], [0.05, 0.95]).astype(int).tolist()
    if short == long and not manifest["scenario"].get("supply"):
        return
    if not (scenario := known()):
        return
    protocol, lacking = scenario.protocol, lacking_terms(scenario)
    if not (places_differ(scenario) and (lacking or protocol.analysis.marginal)):
        return
    errors = every_contrast(trials, "standard_error").median().to_numpy()

    def compared(size: int, lacking: list[str]) -> Iterator[Note]:
        early, late = (effects_of_first(scenario, x) for x in (size, long))
        gaps = np.nan_to_num(np.abs(early - late) / errors)
        if gaps[k := int(gaps.argmax())] > _MATERIAL:
            effect = {"name": protocol.analysis.names[k], "early": early[k], "late": late[k]}
            yield note("changing_effect", short=size, long=long, lacking=lacking, **effect)

    if short < long and not protocol.screens:
        yield from compared(short, [])
    supply = [(protocol.spec.supply or {}).get(arm, np.inf) for arm in protocol.arms]
    lasts = max(round(min(long, *(supply / protocol.shares))), 1)  # In the planned ratio
    if lacking and lasts < long:
        yield from compared(lasts, lacking)
