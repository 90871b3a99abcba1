"""What a reader must know to interpret a study's numbers, as plain sentences.

Notes on the scenario and the rules are written when the study is run, and kept in its manifest.
Notes on the results are worked out from the trials whenever they are asked for. A note that is a
`Detail` is left out in brief.
"""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from planners.core.policy import Planner
from planners.reporting import tables, validity
from planners.studies import statistics
from seqdesign_env.common.text import MOST_LISTED, Detail, listed
from seqdesign_env.inference.few_events import FEW
from seqdesign_env.scenario.analysis_plan import why_not_marginal
from seqdesign_env.scenario.effects import describe_effects, lacking_terms
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.scenario import Scenario, load_scenario
from seqdesign_env.trial import extra_subjects, stress
from seqdesign_env.trial.enrolment import places_differ
from seqdesign_env.trial.true_effects import effects_of_first

_SOME = 0.01  # Separation, or a missing standard error, is mentioned from this share of trials.
_OFTEN, _MOSTLY = 0.05, 0.5  # Few events are mentioned from these shares: in full, and in brief.
_MISSED_SHARE = 0.01  # The least miss in an arm's share of the subjects that is mentioned
_SKEWED = 1.0  # Errors with more skewness than this have a long tail.
_MATERIAL = 0.5  # True effects differ materially from this many of a trial's standard errors.


def about_scenario(scenario: Scenario) -> list[str]:
    """The true effect and the good outcome, and the choices that were made for the user."""
    protocol = scenario.protocol
    notes = describe_effects(scenario)
    if protocol.initial:
        notes.append(
            f"Every rule, baselines such as random too, starts from an optimised initial design of "
            f"{protocol.initial} subjects. Set initial = 0 to leave them all to the rule."
        )
    if supply := protocol.spec.supply:
        notes.append(
            f"The supply is {listed([f'{most} for {arm}' for arm, most in supply.items()])}. A "
            "trend in time would bias the effect under any rule that uses a scarce arm unevenly "
            "in time, whether it gives that arm until it runs out or saves it for chosen subjects."
        )
    if protocol.screens:
        notes.append(
            f"Up to {protocol.people:,} people are screened for the {protocol.subjects:,} places. "
            "The true effect is that of all the people who may come, and extra subjects are "
            "counted against enrolling the first of them. A rule that declines some enrols another "
            "population, so its estimate can be biased unless the model is right and the estimand "
            "is conditional."
            + " The same holds for a rule that declines nobody, since the people change as the "
            "trial goes on and it enrols only the first of them."
            * (protocol.people > protocol.subjects and places_differ(scenario))
        )
    if protocol.limits and (protocol.schedule.dropout or protocol.spec.response.exposure):
        notes.append(
            "Efficiency and loss are against someone who spends the limits knowing who will drop "
            "out, and each count's exposure. No rule knows those, so compare the rules with one "
            "another, and not with an efficiency of 1."
        )
    if protocol.spec.criterion.type == "G" and protocol.spec.criterion.candidates is None:
        note = Detail(
            "G is taken over a cohort's rows, or the corners of the law and typical values of any "
            "unbounded covariate. Choose other points with criterion.candidates."
        )
        notes.append(note)
    return notes


def about_rules(protocol: TrialProtocol, planners: Mapping[str, Planner]) -> list[str]:
    """A warning if a rule allocates by covariates on purpose, and the analysis omits them."""
    if not ((names := _following_weights(protocol, planners)) and protocol.analysis.omitted):
        return []
    return [
        f"{names}: with a {protocol.family.name} response such a rule allocates by the "
        f"covariates on purpose, and the analysis omits {', '.join(protocol.analysis.omitted)}, so "
        "its estimate is biased if they affect the response. Add them to analysis.terms, or use a "
        "rule that goes by counts."
    ]


def about_stress(
    protocol: TrialProtocol, planners: Mapping[str, Planner], stressed: bool
) -> list[str]:
    """What the stress added; or, in a study without it, what rules that trust the model risk."""
    terms = int(stress.lacking(protocol).sum())
    if stressed and terms:
        size = f"{stress.SIZE:g}{'σ' if protocol.family.has_scale else ''}"
        plan = protocol.analysis
        assumed = protocol.family.assumes_variance and not (
            plan.estimates_variance or plan.marginal
        )
        return [
            f"The stress adds to the truth the squares and products of covariates that the "
            f"analysis lacks ({terms} in all). Their coefficients are drawn for each trial, and "
            f"give the linear predictor a further standard deviation of {size}."
            + " The analysis does not estimate the added variance, so coverage can fall."
            * assumed
        ]
    if stressed:
        return [
            "The stress changed nothing, since the analysis lacks no square of a continuous "
            "covariate and no product of two covariates."
        ]
    if not ((names := _following_weights(protocol, planners)) and protocol.covariates):
        return []
    check = "Add --stress (stress=True)" if terms else "Give the truth such a term"
    return [
        f"{names}: such a rule sends each kind of subject to the arm where the model says that its "
        "response tells most. If the model lacks a term, that can bias the estimate and cost many "
        f"extra subjects. {check} to see the risk."
        + " Even if the model is right, those shares suit its coefficients, and not the marginal "
        "estimand." * protocol.analysis.marginal
    ]


def caveats(protocol: TrialProtocol, planners: Mapping[str, Planner]) -> list[str]:
    """Where a rule does less under this protocol than its settings, or the scenario, ask."""
    said = {name: planner.caveat(protocol) for name, planner in planners.items()}
    return [f"{name} {caveat}." for name, caveat in said.items() if caveat]


def about_trials(planners: list[Mapping[str, Any]], trials: pd.DataFrame) -> list[str]:
    """Few events, separation, unreached events, missing standard errors and missed ratios.

    `planners` are the manifest's entries, and `trials` has a row for each planner and replicate.
    """
    groups = _by_planner(trials)
    notes = [*_few_events(groups), *_separation(groups)]
    if short := (trials["stop"] == "exhausted").mean():
        notes.append(
            f"{100 * short:.3g}% of the trials never reach calendar.events: each ended "
            "when nobody was left to follow, and was analysed with the events that it had. Plan "
            "for more subjects or fewer events, or set calendar.closes."
        )
    if blank := [x for x, own in groups.items() if np.isinf(own["standard_error"]).mean() >= _SOME]:
        notes.append(
            f"Under {listed(blank)}, some trials have no standard error, as when an arm has too "
            "few responses. They count as covering the truth and as not rejecting."
        )
    for planner in planners:
        notes += _missed_ratio(planner, groups[planner["name"]])
    return notes


def about_measures(manifest: Mapping[str, Any], trials: pd.DataFrame) -> list[str]:
    """Where the extra subjects, the error rates or the guess rates need care."""
    groups = _by_planner(trials)
    return [
        *_at_the_limit(groups),
        *_disagreement(manifest, groups, "", ""),
        *_disagreement(manifest, groups, "stressed_", " under the stress"),
        *_error_rates(manifest, groups),
        *_changing_effect(manifest, trials),
        *_estimated_guesses(trials),
    ]


def _by_planner(trials: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return {str(name): own for name, own in trials.groupby("planner", sort=False)}


def _as_ratio(parts: Iterable[float]) -> str:
    return " : ".join(f"{part:.1f}" for part in parts)


def _following_weights(protocol: TrialProtocol, planners: Mapping[str, Planner]) -> str:
    """The names of the rules that favour arms by weights which depend on the covariates."""
    names = [name for name, planner in planners.items() if planner.follows_weights]
    return listed(names) if protocol.family.weights_vary else ""


def _shares(groups: Mapping[str, pd.DataFrame], columns: str) -> dict[str, float]:
    """For each rule, the share of its trials in which any column that matches this is true."""
    return {name: own.filter(regex=columns).any(axis=1).mean() for name, own in groups.items()}


def _few_events(groups: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    share, null = (max(_shares(groups, x).values()) for x in ("^few_events", "^null_few_events"))
    least, kind = (_MOSTLY, str) if max(share, null) >= _MOSTLY else (_OFTEN, Detail)
    if max(share, null) >= least:
        which = f"{share:.0%} of the trials" if share >= least else f"{null:.0%} of the null trials"
        yield kind(
            f"Up to {which} have few events: an arm has under {FEW} (or, for a yes/no response, "
            f"under {FEW} subjects without one). No test then keeps its level exactly, so the type "
            "I error and the coverage can be off under any rule. They are mostly on the safe side, "
            "but with unequal arms a one-sided test can reject too often. If the estimand is a "
            "difference or a ratio, those trials get a score test and its interval."
        )


def _separation(groups: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    shares = _shares(groups, "^separated")
    if max(shares.values()) >= _SOME:
        each = ", ".join(f"{share:.0%} under {name}" for name, share in shares.items())
        if len(shares) > MOST_LISTED:
            each = f"{min(shares.values()):.0%} to {max(shares.values()):.0%}"
        yield Detail(
            f"Trials separated ({each}): their effect has no finite maximum likelihood estimate, "
            "as when an arm has no event. They get a score test, and the Cauchy prior's estimate; "
            "or, for a marginal ratio, half an event on the arm that has none."
        )


def _missed_ratio(planner: Mapping[str, Any], trials: pd.DataFrame) -> Iterator[str]:
    # Releases up to 0.2 kept a ratio only among a built-in planner's settings.
    ratio = planner.get("ratio", planner["text"] and planner["settings"].get("ratio"))
    counts = validity.arm_counts(trials)
    if validity.misses_ratio(counts, ratio, _MISSED_SHARE):
        got = counts.mean(axis=0)
        wanted = got.sum() * np.divide(ratio, sum(ratio))
        yield (
            f"{planner['name']} misses its ratio: the arms get {_as_ratio(got)} subjects on "
            f"average, not {_as_ratio(wanted)}."
        )


def _at_the_limit(groups: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    counts = {
        name: int((own["extra_subjects"] >= extra_subjects.MOST * own["subjects"]).sum())
        for name, own in groups.items()
        if "extra_subjects" in own
    }
    if each := [f"{count:,} under {name}" for name, count in counts.items() if count]:
        yield (
            f"Some designs can hardly estimate the effect at all, as when an arm is empty "
            f"({listed(each)}). Their extra subjects count as {extra_subjects.MOST} times the "
            "trial's size, which weighs heavily in the mean."
        )


def _disagreement(
    manifest: Mapping[str, Any], groups: Mapping[str, pd.DataFrame], prefix: str, where: str
) -> Iterator[str]:
    """Check the formula for the extra subjects against the simulated squared errors."""
    formula, simulated = f"{prefix}extra_subjects", f"{prefix}simulated_extra_subjects"
    if formula not in next(iter(groups.values())):
        return
    # For each rule, the subjects that each trial needs in all: by the formula, and by its error.
    needed = {x: (own["subjects"] + own[formula]).to_numpy() for x, own in groups.items()}
    implied = {x: (own["subjects"] + own[simulated]).to_numpy() for x, own in groups.items()}
    family = manifest["scenario"].get("response", {}).get("family", "logistic")
    common, relative = np.zeros(1), ""
    reason = "leaves out what small trials add under any rule"
    if family == "survival":
        # The formula takes Cox's analysis in a Poisson form, which has a target and a scale of its
        # own. So only the ratios of the rules' real squared errors are checked.
        best = min(groups, key=lambda name: groups[name][formula].mean())
        errors = {
            x: ((own[f"{prefix}estimate"] - own[f"{prefix}true_effect"]) ** 2).to_numpy()
            for x, own in groups.items()
        }
        scale = needed[best].mean() / max(errors[best].mean(), 1e-300)
        implied = {name: scale * squared for name, squared in errors.items()}
        common = (implied[best] - needed[best]) / needed[best].mean()
        relative, reason = f", if it is right for {best}", "only approximates Cox's analysis"
    found = []
    for name, own in groups.items():
        gap = statistics.mean(implied[name] - needed[name] - common * implied[name].mean())
        # Squared errors are skewed, so a few trials understate their spread. This is its floor.
        floor = np.sqrt(2 * np.mean(needed[name] ** 2) / len(own))
        if abs(gap.value) > 3 * max(gap.se, floor):
            stated = own[formula].mean()
            figure = tables.with_error(stated + gap.value, gap.high - gap.value)
            found.append(f"{figure} for {name}, not {stated:z.{int(abs(stated) < 10)}f}")
    if found:
        yield (
            f"The simulated squared errors{where} disagree with the formula for extra "
            f"subjects{relative}. They imply {listed(found, '; ')}. The formula {reason}, and "
            "takes the design as fixed, which it is not if the rule reads the responses or the "
            "trial can stop early."
        )


def _misses_by_a_tail(trials: pd.DataFrame, alpha: float) -> bool:
    """Whether any contrast has low coverage, with errors that are far from symmetric."""
    from scipy.stats import skew  # Slow to import

    for column in trials.filter(regex=r"^covered").columns:
        k = column.removeprefix("covered")
        errors = trials[f"estimate{k}"] - trials[f"true_effect{k}"]
        if validity.exceeds(~trials[column], alpha) and abs(skew(errors)) > _SKEWED:
            return True
    return False


def _scenario_of(manifest: Mapping[str, Any]) -> Scenario:
    """The study's scenario, less its criterion, which may be a function that was not stored."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # They were given when it was run.
        return load_scenario({**manifest["scenario"], "criterion": {}})


def _why_wide(manifest: Mapping[str, Any], groups: Mapping[str, pd.DataFrame]) -> str:
    """A sentence on why these rules' intervals are too wide, if the study shows a cause."""
    if max(_shares(groups, "^few_events").values()) >= _OFTEN:
        return " Few events can make the tests conservative."
    scenario = _scenario_of(manifest)
    coins = {x["name"] for x in manifest["planners"] if x["settings"].get("class") == "Random"}
    if not ((lacking := lacking_terms(scenario)) and groups.keys() - coins):
        return ""
    test = "" if scenario.protocol.spec.analysis.margin else "; a re-randomisation test does"
    return (
        f" The analysis lacks {listed(lacking)}, and the usual standard error takes no credit for "
        f"any balance on that{test}."
    )


def _error_rates(manifest: Mapping[str, Any], groups: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    alpha = validity.alpha_of(manifest)
    if skewed := [x for x, own in groups.items() if _misses_by_a_tail(own, alpha)]:
        protocol = _scenario_of(manifest).protocol
        rescaled = protocol.family.weights_vary and not why_not_marginal(
            protocol.spec, protocol.family
        )
        yield (
            f"Under {listed(skewed)}, the estimates have a long tail, and the intervals cover the "
            "truth too seldom."
            + " Another scale for comparing the arms may help (analysis.estimand)."
            * rescaled
        )
    if wide := [x for x, own in groups.items() if validity.falls_short(~own["covered"], alpha)]:
        yield Detail(
            f"The intervals of {listed(wide)} cover the truth more often than the {1 - alpha:g} "
            f"that they promise.{_why_wide(manifest, {x: groups[x] for x in wide})}"
        )
    if not manifest["null"]:
        return
    levels = zip(manifest["contrasts"], validity.null_levels(manifest), strict=True)
    if false := [name for name, level in levels if level is None]:
        yield (
            f"No type I error is given for {listed(false)}: with the other contrasts at their "
            "margins, the hypothesis that it tests is false."
        )
    claims = [statistics.false_claims(manifest, own) for own in groups.values()]
    high = [x.mean() for x in claims if x is not None and validity.exceeds(x, alpha)]
    holm = manifest["scenario"].get("analysis", {}).get("multiplicity") == "holm"
    if high and len(manifest["contrasts"]) > 1 and not holm:
        yield (
            f"With no effect, the chance of a false claim about some contrast (the familywise "
            f'error) is up to {max(high):.2g}. analysis.multiplicity = "holm" holds it to '
            f"{alpha:g}."
        )


def _changing_effect(manifest: Mapping[str, Any], trials: pd.DataFrame) -> Iterator[str]:
    """Where early subjects have another effect than late ones, and may alone be compared."""
    short, long = np.quantile(trials["subjects"], [0.05, 0.95]).astype(int).tolist()
    if short == long and not manifest["scenario"].get("supply"):
        return
    try:
        scenario = _scenario_of(manifest)
    except ValueError:  # An earlier release stored a scenario that is now refused.
        return
    protocol, lacking = scenario.protocol, lacking_terms(scenario)
    if not (places_differ(scenario) and (lacking or protocol.analysis.marginal)):
        return
    errors = trials.filter(regex=r"^standard_error").median().to_numpy()

    def difference(size: int) -> str | None:
        early, late = (effects_of_first(scenario, x) for x in (size, long))
        gaps = np.nan_to_num(np.abs(early - late) / errors)
        k = int(gaps.argmax())
        sentence = (
            f"The subjects change as the trial goes on, so {protocol.analysis.names[k]} is "
            f"{early[k]:.3g} among the first {size:,} and {late[k]:.3g} among the first {long:,}."
        )
        return sentence if gaps[k] > _MATERIAL else None

    if short < long and not protocol.screens and (said := difference(short)):
        yield (
            f"{said} Trials end at both of those sizes, so each has an effect of its own. The "
            "true effect is their average, and the coverage of that one figure can be low even "
            "if each interval is right for its own trial."
        )
    supply = [(protocol.spec.supply or {}).get(arm, np.inf) for arm in protocol.arms]
    lasts = max(round(min(long, *(supply / protocol.shares))), 1)  # In the planned ratio
    if lacking and lasts < long and (said := difference(lasts)):
        yield (
            f"{said} In the planned ratio the supply lasts for only {lasts:,} subjects, and the "
            f"analysis lacks {listed(lacking)}. So the estimate can be biased, and the coverage "
            "low, under a rule that does not spread a scarce arm evenly over the trial."
        )


def _estimated_guesses(trials: pd.DataFrame) -> Iterator[str]:
    if "private_draws" not in trials:
        return
    drew = trials[trials["private_draws"].eq(True) & trials["guess_rate"].notna()]
    if len(drew):
        yield (
            f"The guess rate of {listed(list(drew['planner'].unique()))} is averaged over private "
            "draws: a rule's own random numbers, which a recruiter cannot see. That is done at a "
            "sample of the decisions, so the rate may be off by up to 0.03 more than its ± shows."
        )
