"""What a reader must know to take a study's numbers rightly."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from planners.core.policy import Planner
from planners.studies import statistics
from seqdesign_env.scenario.effects import describe_effects
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.scenario import Scenario

_SEPARATION = 0.01  # The share of trials from which it is said
_SHARE = 0.01  # The least miss of an arm's target share that is said


def about_scenario(scenario: Scenario) -> list[str]:
    """The true effect and the good outcome, and the choices that were made for the user."""
    protocol = scenario.protocol
    notes = describe_effects(scenario)
    if protocol.initial:
        notes.append(
            f"Every rule, baselines such as random too, starts from an optimised initial design of "
            f"{protocol.initial} subjects. Set initial = 0 to leave them all to the rule."
        )
    if protocol.spec.criterion.type == "G" and protocol.spec.criterion.candidates is None:
        notes.append(
            "G is taken over a cohort's rows, or the corners of the law and typical values of any "
            "unbounded covariate. Choose other points with criterion.candidates."
        )
    return notes


def details(scenario: Scenario) -> list[str]:
    """Those notes of `about_scenario` that explain the later tables, and not the choice of rule."""
    return [note for note in describe_effects(scenario)[1:] if "placeholder" not in note]


def about_rules(protocol: TrialProtocol, planners: Mapping[str, Planner]) -> list[str]:
    """A rule that allocates by covariates on purpose biases an analysis that omits them."""
    names = [name for name, planner in planners.items() if planner.follows_weights]
    if not (names and protocol.analysis.omitted and protocol.family.weights_vary):
        return []
    return [
        f"{', '.join(names)}: with a {protocol.family.name} response such a rule allocates by the "
        f"covariates on purpose, and the analysis omits {', '.join(protocol.analysis.omitted)}, so "
        "its estimate is biased. Add them to analysis.terms, or use a rule that goes by counts."
    ]


def caveats(protocol: TrialProtocol, planners: Mapping[str, Planner]) -> list[str]:
    said = {name: planner.caveat(protocol) for name, planner in planners.items()}
    return [f"{name} {caveat}." for name, caveat in said.items() if caveat]


def about_trials(
    planners: list[Mapping[str, Any]], trials: pd.DataFrame, brief: bool = False
) -> list[str]:
    """`planners` are those of the manifest."""
    groups = dict(iter(trials.groupby("planner", sort=False)))
    notes = [] if brief else list(_separation(groups))
    if blank := [
        x for x, own in groups.items() if np.isinf(own["standard_error"]).mean() >= _SEPARATION
    ]:
        notes.append(
            f"Under {', '.join(map(str, blank))}, some trials have too few responses on an arm for "
            "a standard error. They count as covering the truth and as not rejecting."
        )
    for planner in planners:
        if planner["text"]:
            notes += _missed_ratio(planner, groups[planner["name"]])
    return notes


def about_guesses(trials: pd.DataFrame) -> list[str]:
    """Which guess rates are estimates."""
    if "private_draws" not in trials:
        return []
    drew = trials[trials["private_draws"].eq(True) & trials["guess_rate"].notna()]
    if drew.empty:
        return []
    return [
        f"The guess rate of {', '.join(drew['planner'].unique())} is averaged over private draws, "
        "at a sample of the decisions. Beside its Monte Carlo error, it may be off by up to 0.03."
    ]


def _separation(groups: Mapping[Any, pd.DataFrame]) -> Iterator[str]:
    shares = {
        name: trials.filter(like="separated").any(axis=1).mean() for name, trials in groups.items()
    }
    if max(shares.values()) >= _SEPARATION:
        each = ", ".join(f"{share:.0%} under {name}" for name, share in shares.items())
        if len(shares) > 6:
            each = f"{min(shares.values()):.0%} to {max(shares.values()):.0%}"
        yield (
            f"Trials separated ({each}): their effect has no finite maximum likelihood estimate, "
            "as when an arm has no event. They get the Cauchy prior's estimate and a score test."
        )


def _missed_ratio(planner: Mapping[str, Any], trials: pd.DataFrame) -> Iterator[str]:
    ratio = planner["settings"].get("ratio")
    counts = trials.filter(regex=r"^arm_\d+$").dropna().to_numpy(np.float64)
    if not ratio or not counts.size:  # Release 0.1 did not keep the counts.
        return
    targets = np.outer(counts.sum(axis=1), np.divide(ratio, sum(ratio)))
    least = max(_SHARE * counts.sum(axis=1).mean(), 0.5)
    misses = map(statistics.mean, (counts - targets).T)
    if any(abs(miss.value) > max(least, 3 * miss.se) for miss in misses):
        got, wanted = (" : ".join(f"{x:.1f}" for x in y.mean(axis=0)) for y in (counts, targets))
        yield (
            f"{planner['name']} misses its ratio: the arms get {got} subjects on average, not "
            f"{wanted}. Small strata or an initial design can cause that."
        )
